/* Generated from src/forkserver/protocol.ts by `npm run protocol`. Do not edit. protocol.h includes it. */

enum { LENGTH_PREFIX = 4, STATUS_FIELDS = 4 };

enum {
  OP_CALL,
  OP_YIELD,
  OP_OPEN_LIBRARY,
  OP_OPEN_GLUE,
  OP_RESOLVE,
  OP_RUN_EXIT_HANDLERS,
  OP_UNLOAD,
  OP_ALLOCATE,
  OP_FREE,
  OP_READ,
  OP_READ_TEXT,
  OP_WRITE,
  OP_REPORT_UNSET,
  OP_PROBE,
  OP_FIND_NUMBER,
  OP_CENSUS,
  OP_COMMAND,
  OP_LOG_STACK,
  OP_RENEW_RELAY,
  OP_OPEN_SWEEPER,
  OP_WATCH_IMPORTS,
  OP_WATCH_ALLOCATOR,
  OP_FIND_THUNK,
  OP_RECORD_CALLS,
  OP_LIST_CALLS,
  OP_FAIL_CALL,
  OP_ENTER_OVERLAY,
  OP_SYNCHRONIZE_OVERLAY,
  OP_CONFIGURE,
  OP_MARK_DESCRIPTORS,
  OP_HANDLES_SIGNALS,
  OP_FORK,
  OP_CALLBACK_RETURN,
};

enum {
  MESSAGE_REPLY = 0,
  MESSAGE_CALLBACK = 1,
};

enum {
  FLAG_FORKED = 1,
  FLAG_THREADS = 2,
  FLAG_REFUSED_CALLBACK = 4,
  FLAG_FAILED_CALL = 8,
};

enum {
  PURPOSE_ARGUMENT = 0,
  PURPOSE_SCOPED = 1,
  PURPOSE_OWNED = 2,
  PURPOSE_ATTACHED = 3,
};

enum {
  COPY_NOTHING = 0,
  COPY_BYTES = 1,
  COPY_WITH_UNSET = 2,
};

enum {
  RESULT_ANY = 0,
  RESULT_SCALAR = 1,
  RESULT_TEXT = 2,
  RESULT_WIDE_TEXT = 3,
};

enum {
  CENSUS_CHANGES = 0,
  CENSUS_LOST = 1,
  CENSUS_SUSPECT = 2,
  CENSUS_EVERYTHING = 3,
};

enum {
  HEAP_MALLOC = 0,
  HEAP_CALLOC = 1,
  HEAP_REALLOC = 2,
  HEAP_REALLOCARRAY = 3,
  HEAP_MEMALIGN = 4,
  HEAP_ALIGNED_ALLOC = 5,
  HEAP_VALLOC = 6,
  HEAP_POSIX_MEMALIGN = 7,
};

enum {
  TRAIT_READS = 1,
  TRAIT_WRITES = 2,
  TRAIT_OPENS = 4,
  TRAIT_OPENS_TWO = 8,
  TRAIT_CLOSES = 16,
  TRAIT_ON_STREAM = 32,
  TRAIT_IS_VECTORED = 64,
  TRAIT_CAN_BE_INTERRUPTED = 128,
  TRAIT_GIVES_ZERO = 256,
  TRAIT_GIVES_ERROR = 512,
  TRAIT_IS_FCNTL = 1024,
  TRAIT_IS_NEW = 2048,
  TRAIT_LOOKS_UP = 4096,
};

enum {
  WAY_INTERRUPTED = 1,
  WAY_SHORT = 2,
};

enum {
  BULK_LEAST = 65536,
  BULK_MARK = 2147483648,
  BULK_FIRST_READ = 128,
};

#define EACH_COMMON_OPERATION(X) \
  X(OP_CALL, handle_call) \
  X(OP_YIELD, handle_yield) \
  X(OP_OPEN_LIBRARY, handle_open_library) \
  X(OP_OPEN_GLUE, handle_open_glue) \
  X(OP_RESOLVE, handle_resolve) \
  X(OP_UNLOAD, handle_unload) \
  X(OP_ALLOCATE, handle_allocate) \
  X(OP_FREE, handle_free) \
  X(OP_READ, handle_read) \
  X(OP_READ_TEXT, handle_read_text) \
  X(OP_WRITE, handle_write)

#define EACH_PROCESS_OPERATION(X) \
  X(OP_RUN_EXIT_HANDLERS, handle_run_exit_handlers) \
  X(OP_REPORT_UNSET, handle_report_unset) \
  X(OP_PROBE, handle_probe) \
  X(OP_FIND_NUMBER, handle_find_number) \
  X(OP_CENSUS, handle_census) \
  X(OP_COMMAND, handle_command) \
  X(OP_LOG_STACK, handle_log_stack) \
  X(OP_RENEW_RELAY, handle_renew_relay) \
  X(OP_OPEN_SWEEPER, handle_open_sweeper) \
  X(OP_WATCH_IMPORTS, handle_watch_imports) \
  X(OP_WATCH_ALLOCATOR, handle_watch_allocator) \
  X(OP_FIND_THUNK, handle_find_thunk) \
  X(OP_RECORD_CALLS, handle_record_calls) \
  X(OP_LIST_CALLS, handle_list_calls) \
  X(OP_FAIL_CALL, handle_fail_call) \
  X(OP_ENTER_OVERLAY, handle_enter_overlay) \
  X(OP_SYNCHRONIZE_OVERLAY, handle_synchronize_overlay) \
  X(OP_CONFIGURE, handle_configure) \
  X(OP_MARK_DESCRIPTORS, handle_mark_descriptors) \
  X(OP_HANDLES_SIGNALS, handle_handles_signals) \
  X(OP_FORK, handle_fork)

typedef struct {
  uint64_t call_number;
  void *trampoline;
  void *function;
  uint32_t error_number;
  uint32_t result_size;
  uint32_t result_form;
  bool retains_blocks;
  Bytes frame;
  Bytes unset;
  Bytes links;
  size_t blocks;
} CallRequest;

static inline CallRequest read_call_request(Reader *reader) {
  CallRequest fields;
  fields.call_number = read_integer(reader);
  fields.trampoline = read_address(reader);
  fields.function = read_address(reader);
  fields.error_number = (uint32_t)read_integer(reader);
  fields.result_size = (uint32_t)read_integer(reader);
  fields.result_form = (uint32_t)read_integer(reader);
  fields.retains_blocks = read_integer(reader);
  fields.frame = read_bytes(reader);
  fields.unset = read_bytes(reader);
  fields.links = read_bytes(reader);
  fields.blocks = read_array(reader);
  require_intact(reader);
  return fields;
}

typedef struct {
  Bytes bytes;
  Bytes unset;
  uint32_t alignment;
  uint32_t copy_back;
} CallRequestItem;

static inline CallRequestItem read_call_request_item(Reader *reader) {
  CallRequestItem fields;
  read_array(reader);
  fields.bytes = read_payload(reader);
  fields.unset = read_bytes(reader);
  fields.alignment = (uint32_t)read_integer(reader);
  fields.copy_back = (uint32_t)read_integer(reader);
  require_intact(reader);
  return fields;
}

/* The caller then writes: error_number, result, unset, text, blocks. */
static inline void begin_call_reply(void) { begin_message(5); }

/* The caller then writes: address, bytes, unset. */
static inline void begin_call_reply_item(void) { write_array(&outgoing, 3); }

static inline void write_yield_reply(void) {
  begin_message(0);
}

typedef struct {
  const char *path;
  Bytes spared;
} OpenLibraryRequest;

static inline OpenLibraryRequest read_open_library_request(Reader *reader) {
  OpenLibraryRequest fields;
  fields.path = read_text(reader);
  fields.spared = read_bytes(reader);
  require_intact(reader);
  return fields;
}

/* The caller then writes: handle, error. */
static inline void begin_open_library_reply(void) { begin_message(2); }

typedef struct {
  const char *path;
} OpenGlueRequest;

static inline OpenGlueRequest read_open_glue_request(Reader *reader) {
  OpenGlueRequest fields;
  fields.path = read_text(reader);
  require_intact(reader);
  return fields;
}

/* The caller then writes: handle, error. */
static inline void begin_open_glue_reply(void) { begin_message(2); }

typedef struct {
  void *handle;
  uint32_t index;
} ResolveRequest;

static inline ResolveRequest read_resolve_request(Reader *reader) {
  ResolveRequest fields;
  fields.handle = read_address(reader);
  fields.index = (uint32_t)read_integer(reader);
  require_intact(reader);
  return fields;
}

static inline void write_resolve_reply(void *address) {
  begin_message(1);
  write_address(&outgoing, address);
}

static inline void write_run_exit_handlers_reply(void) {
  begin_message(0);
}

typedef struct {
  void *handle;
} UnloadRequest;

static inline UnloadRequest read_unload_request(Reader *reader) {
  UnloadRequest fields;
  fields.handle = read_address(reader);
  require_intact(reader);
  return fields;
}

static inline void write_unload_reply(void) {
  begin_message(0);
}

typedef struct {
  uint64_t call_number;
  uint32_t purpose;
  uint64_t size;
  uint32_t alignment;
} AllocateRequest;

static inline AllocateRequest read_allocate_request(Reader *reader) {
  AllocateRequest fields;
  fields.call_number = read_integer(reader);
  fields.purpose = (uint32_t)read_integer(reader);
  fields.size = read_integer(reader);
  fields.alignment = (uint32_t)read_integer(reader);
  require_intact(reader);
  return fields;
}

static inline void write_allocate_reply(void *address) {
  begin_message(1);
  write_address(&outgoing, address);
}

typedef struct {
  uint32_t purpose;
  Bytes blocks;
} FreeRequest;

static inline FreeRequest read_free_request(Reader *reader) {
  FreeRequest fields;
  fields.purpose = (uint32_t)read_integer(reader);
  fields.blocks = read_bytes(reader);
  require_intact(reader);
  return fields;
}

static inline void write_free_reply(void) {
  begin_message(0);
}

typedef struct {
  void *address;
  uint64_t size;
  bool quietly;
} ReadRequest;

static inline ReadRequest read_read_request(Reader *reader) {
  ReadRequest fields;
  fields.address = read_address(reader);
  fields.size = read_integer(reader);
  fields.quietly = read_integer(reader);
  require_intact(reader);
  return fields;
}

/* The caller then writes: bytes, unset. */
static inline void begin_read_reply(void) { begin_message(2); }

typedef struct {
  void *address;
  uint32_t character_size;
} ReadTextRequest;

static inline ReadTextRequest read_read_text_request(Reader *reader) {
  ReadTextRequest fields;
  fields.address = read_address(reader);
  fields.character_size = (uint32_t)read_integer(reader);
  require_intact(reader);
  return fields;
}

/* The caller then writes: text. */
static inline void begin_read_text_reply(void) { begin_message(1); }

typedef struct {
  void *address;
  Bytes bytes;
  Bytes unset;
} WriteRequest;

static inline WriteRequest read_write_request(Reader *reader) {
  WriteRequest fields;
  fields.address = read_address(reader);
  fields.bytes = read_payload(reader);
  fields.unset = read_bytes(reader);
  require_intact(reader);
  return fields;
}

static inline void write_write_reply(void) {
  begin_message(0);
}

typedef struct {
  void *address;
  uint64_t size;
} ReportUnsetRequest;

static inline ReportUnsetRequest read_report_unset_request(Reader *reader) {
  ReportUnsetRequest fields;
  fields.address = read_address(reader);
  fields.size = read_integer(reader);
  require_intact(reader);
  return fields;
}

static inline void write_report_unset_reply(void) {
  begin_message(0);
}

typedef struct {
  Bytes addresses;
} ProbeRequest;

static inline ProbeRequest read_probe_request(Reader *reader) {
  ProbeRequest fields;
  fields.addresses = read_bytes(reader);
  require_intact(reader);
  return fields;
}

/* The caller then writes: alive. */
static inline void begin_probe_reply(void) { begin_message(1); }

typedef struct {
  uint32_t number;
  Bytes roots;
} FindNumberRequest;

static inline FindNumberRequest read_find_number_request(Reader *reader) {
  FindNumberRequest fields;
  fields.number = (uint32_t)read_integer(reader);
  fields.roots = read_bytes(reader);
  require_intact(reader);
  return fields;
}

/* The caller then writes: places. */
static inline void begin_find_number_reply(void) { begin_message(1); }

typedef struct {
  uint32_t mode;
  Bytes roots;
} CensusRequest;

static inline CensusRequest read_census_request(Reader *reader) {
  CensusRequest fields;
  fields.mode = (uint32_t)read_integer(reader);
  fields.roots = read_bytes(reader);
  require_intact(reader);
  return fields;
}

static inline void write_census_reply(uint64_t lost_blocks, uint64_t lost_bytes, uint64_t suppressed_bytes, uint64_t possible_blocks, uint64_t reachable_blocks, uint32_t children_with_errors) {
  begin_message(6);
  write_wide(&outgoing, lost_blocks);
  write_wide(&outgoing, lost_bytes);
  write_wide(&outgoing, suppressed_bytes);
  write_wide(&outgoing, possible_blocks);
  write_wide(&outgoing, reachable_blocks);
  write_integer(&outgoing, children_with_errors);
}

typedef struct {
  const char *text;
} CommandRequest;

static inline CommandRequest read_command_request(Reader *reader) {
  CommandRequest fields;
  fields.text = read_text(reader);
  require_intact(reader);
  return fields;
}

static inline void write_command_reply(void) {
  begin_message(0);
}

static inline void write_log_stack_reply(void) {
  begin_message(0);
}

typedef struct {
  const char *path;
} RenewRelayRequest;

static inline RenewRelayRequest read_renew_relay_request(Reader *reader) {
  RenewRelayRequest fields;
  fields.path = read_text(reader);
  require_intact(reader);
  return fields;
}

static inline void write_renew_relay_reply(void) {
  begin_message(0);
}

typedef struct {
  const char *path;
} OpenSweeperRequest;

static inline OpenSweeperRequest read_open_sweeper_request(Reader *reader) {
  OpenSweeperRequest fields;
  fields.path = read_text(reader);
  require_intact(reader);
  return fields;
}

static inline void write_open_sweeper_reply(void) {
  begin_message(0);
}

typedef struct {
  size_t imports;
} WatchImportsRequest;

static inline WatchImportsRequest read_watch_imports_request(Reader *reader) {
  WatchImportsRequest fields;
  fields.imports = read_array(reader);
  require_intact(reader);
  return fields;
}

typedef struct {
  const char *symbol;
  uint32_t function;
  uint32_t traits;
  uint32_t error;
  uint32_t subject;
  uint32_t amount;
} WatchImportsRequestItem;

static inline WatchImportsRequestItem read_watch_imports_request_item(Reader *reader) {
  WatchImportsRequestItem fields;
  read_array(reader);
  fields.symbol = read_text(reader);
  fields.function = (uint32_t)read_integer(reader);
  fields.traits = (uint32_t)read_integer(reader);
  fields.error = (uint32_t)read_integer(reader);
  fields.subject = (uint32_t)read_integer(reader);
  fields.amount = (uint32_t)read_integer(reader);
  require_intact(reader);
  return fields;
}

static inline void write_watch_imports_reply(void) {
  begin_message(0);
}

typedef struct {
  uint32_t function;
  void *address;
  void *real;
} WatchAllocatorRequest;

static inline WatchAllocatorRequest read_watch_allocator_request(Reader *reader) {
  WatchAllocatorRequest fields;
  fields.function = (uint32_t)read_integer(reader);
  fields.address = read_address(reader);
  fields.real = read_address(reader);
  require_intact(reader);
  return fields;
}

static inline void write_watch_allocator_reply(void *thunk) {
  begin_message(1);
  write_address(&outgoing, thunk);
}

typedef struct {
  const char *symbol;
  void *address;
} FindThunkRequest;

static inline FindThunkRequest read_find_thunk_request(Reader *reader) {
  FindThunkRequest fields;
  fields.symbol = read_text(reader);
  fields.address = read_address(reader);
  require_intact(reader);
  return fields;
}

static inline void write_find_thunk_reply(void *start, void *thunk) {
  begin_message(2);
  write_address(&outgoing, start);
  write_address(&outgoing, thunk);
}

typedef struct {
  bool with_stacks;
} RecordCallsRequest;

static inline RecordCallsRequest read_record_calls_request(Reader *reader) {
  RecordCallsRequest fields;
  fields.with_stacks = read_integer(reader);
  require_intact(reader);
  return fields;
}

static inline void write_record_calls_reply(void) {
  begin_message(0);
}

/* The caller then writes: records, unwatched. */
static inline void begin_list_calls_reply(void) { begin_message(2); }

typedef struct {
  Bytes counted;
  uint64_t ordinal;
  uint32_t error;
  bool is_short;
  Bytes lasting;
} FailCallRequest;

static inline FailCallRequest read_fail_call_request(Reader *reader) {
  FailCallRequest fields;
  fields.counted = read_bytes(reader);
  fields.ordinal = read_integer(reader);
  fields.error = (uint32_t)read_integer(reader);
  fields.is_short = read_integer(reader);
  fields.lasting = read_bytes(reader);
  require_intact(reader);
  return fields;
}

static inline void write_fail_call_reply(void) {
  begin_message(0);
}

typedef struct {
  const char *server_directory;
  uint32_t server_pid;
  uint64_t overlay_id;
  bool may_inherit_files;
  Bytes excluded_directories;
} EnterOverlayRequest;

static inline EnterOverlayRequest read_enter_overlay_request(Reader *reader) {
  EnterOverlayRequest fields;
  fields.server_directory = read_text(reader);
  fields.server_pid = (uint32_t)read_integer(reader);
  fields.overlay_id = read_integer(reader);
  fields.may_inherit_files = read_integer(reader);
  fields.excluded_directories = read_bytes(reader);
  require_intact(reader);
  return fields;
}

static inline void write_enter_overlay_reply(uint32_t error_number, bool has_inherited_files) {
  begin_message(2);
  write_integer(&outgoing, error_number);
  write_integer(&outgoing, has_inherited_files);
}

static inline void write_synchronize_overlay_reply(void) {
  begin_message(0);
}

typedef struct {
  const char *folder;
  Bytes environment;
} ConfigureRequest;

static inline ConfigureRequest read_configure_request(Reader *reader) {
  ConfigureRequest fields;
  fields.folder = read_text(reader);
  fields.environment = read_bytes(reader);
  require_intact(reader);
  return fields;
}

static inline void write_configure_reply(void) {
  begin_message(0);
}

typedef struct {
  Bytes numbers;
} MarkDescriptorsRequest;

static inline MarkDescriptorsRequest read_mark_descriptors_request(Reader *reader) {
  MarkDescriptorsRequest fields;
  fields.numbers = read_bytes(reader);
  require_intact(reader);
  return fields;
}

/* The caller then writes: are_fresh. */
static inline void begin_mark_descriptors_reply(void) { begin_message(1); }

static inline void write_handles_signals_reply(bool any) {
  begin_message(1);
  write_integer(&outgoing, any);
}

typedef struct {
  const char *name;
} ForkRequest;

static inline ForkRequest read_fork_request(Reader *reader) {
  ForkRequest fields;
  fields.name = read_text(reader);
  require_intact(reader);
  return fields;
}

static inline void write_fork_reply(uint32_t pid) {
  begin_message(1);
  write_integer(&outgoing, pid);
}

typedef struct {
  uint64_t key;
  const char *name;
  const char *folder;
  Bytes opening;
} Order;

static inline Order read_order(Reader *reader) {
  Order fields;
  read_array(reader);
  fields.key = read_integer(reader);
  fields.name = read_text(reader);
  fields.folder = read_text(reader);
  fields.opening = read_bytes(reader);
  require_intact(reader);
  return fields;
}

typedef struct {
  uint32_t error_number;
  Bytes result;
  Bytes unset;
} CallbackReturn;

static inline CallbackReturn read_callback_return(Reader *reader) {
  CallbackReturn fields;
  fields.error_number = (uint32_t)read_integer(reader);
  fields.result = read_bytes(reader);
  fields.unset = read_bytes(reader);
  require_intact(reader);
  return fields;
}

static inline void write_greeting(uint32_t pid, bool is_stale) {
  begin_message(2);
  write_integer(&outgoing, pid);
  write_integer(&outgoing, is_stale);
}

/* The caller then writes: error_number, stub, frame_address, frame, unset. */
static inline void begin_callback(void) { begin_message(5); }

static inline void write_status(uint32_t kind, uint32_t depth, uint32_t error_count, uint32_t flags) {
  write_integer(&outgoing, kind);
  write_integer(&outgoing, depth);
  write_integer(&outgoing, error_count);
  write_integer(&outgoing, flags);
}
