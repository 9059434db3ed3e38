/**
 * The wire protocol between Node and a host, defined once. `client.ts` derives Node's side from this table, and `npm
 * run protocol` generates the C side, worker/operations.h. Fields are serialized in declaration order.
 */

/** The JS type of each field type. */
export interface FieldTypes {
  /** Up to 32 bits in a reply. */
  integer: number
  /** Up to 53 bits. */
  count: number
  flag: boolean
  address: bigint
  addresses: readonly bigint[]
  bytes: Buffer
  optionalBytes: Buffer | null
  /** Bytes for the library's memory, in a request. A large payload is sent in bulk, as any bytes may be in a reply. */
  payload: Buffer
  text: string
}

/** A list of records is written as its record in brackets, and can only be the last field. */
export type Fields = Readonly<Record<string, keyof FieldTypes | readonly [Readonly<Record<string, keyof FieldTypes>>]>>

export interface Operation {
  request: Fields
  reply: Fields
  /** The in-process host, which has no checker and no process of its own, does not implement the operation. */
  needsProcess?: true
}

/** In every message, `unset` is the mask of uninitialised bits in the preceding bytes field, or nil. */
export const OPERATIONS = {
  /** Calls `function` through `trampoline`. `frame` holds each argument at a multiple of 16 bytes. */
  call: {
    request: {
      callNumber: 'count',
      trampoline: 'address',
      function: 'address',
      errorNumber: 'integer',
      resultSize: 'integer',
      resultForm: 'integer',
      retainsBlocks: 'flag',
      frame: 'bytes',
      unset: 'optionalBytes',
      // Triples of 32-bit numbers: the holder, an offset in it, and the block whose address goes there. 0 is the frame.
      links: 'optionalBytes',
      blocks: [{ bytes: 'payload', unset: 'optionalBytes', alignment: 'integer', copyBack: 'integer' }],
    },
    reply: {
      errorNumber: 'integer',
      result: 'bytes',
      unset: 'optionalBytes',
      text: 'optionalBytes',
      blocks: [{ address: 'address', bytes: 'optionalBytes', unset: 'optionalBytes' }],
    },
  },
  /** Lets threads proceed that called back while no call was in progress. */
  yield: { request: {}, reply: {} },
  /**
   * Opens the library as a program would link it. `spared` lists, NUL-terminated, the libc symbols that it cannot
   * override.
   */
  openLibrary: { request: { path: 'text', spared: 'bytes' }, reply: { handle: 'address', error: 'optionalBytes' } },
  /** Opens a shared object of memvet's own. */
  openGlue: { request: { path: 'text' }, reply: { handle: 'address', error: 'optionalBytes' } },
  /** Returns an entry of a shared object's address table. */
  resolve: { request: { handle: 'address', index: 'integer' }, reply: { address: 'address' } },
  /** Runs destructors and exit handlers as at program exit, without terminating the host. */
  runExitHandlers: { request: {}, reply: {}, needsProcess: true },
  unload: { request: { handle: 'address' }, reply: {} },
  allocate: {
    request: { callNumber: 'count', purpose: 'integer', size: 'count', alignment: 'integer' },
    reply: { address: 'address' },
  },
  free: { request: { purpose: 'integer', blocks: 'addresses' }, reply: {} },
  /** `bytes` is nil for invalid memory, which is also an error unless `quietly` is set. */
  read: {
    request: { address: 'address', size: 'count', quietly: 'flag' },
    reply: { bytes: 'optionalBytes', unset: 'optionalBytes' },
  },
  readText: { request: { address: 'address', characterSize: 'integer' }, reply: { text: 'optionalBytes' } },
  write: { request: { address: 'address', bytes: 'payload', unset: 'optionalBytes' }, reply: {} },
  reportUnset: { request: { address: 'address', size: 'count' }, reply: {}, needsProcess: true },
  /** Returns one byte per address: whether the memory there is still allocated. */
  probe: { request: { addresses: 'addresses' }, reply: { alive: 'bytes' }, needsProcess: true },
  /** Finds where a 32-bit number is stored in the library's globals, and in the blocks that they and `roots` lead to. */
  findNumber: {
    request: { number: 'integer', roots: 'addresses' },
    reply: { places: 'addresses' },
    needsProcess: true,
  },
  /** Runs a leak check, which lists blocks in the checker's log. The listed blocks must sum to the reply's counts. */
  census: {
    request: { mode: 'integer', roots: 'addresses' },
    reply: {
      lostBlocks: 'count',
      lostBytes: 'count',
      suppressedBytes: 'count',
      possibleBlocks: 'count',
      reachableBlocks: 'count',
      childrenWithErrors: 'integer',
    },
    needsProcess: true,
  },
  /** Runs a checker monitor command. */
  command: { request: { text: 'text' }, reply: {}, needsProcess: true },
  logStack: { request: {}, reply: {}, needsProcess: true },
  /** Makes later calls pass through a freshly loaded copy of the shared object at `path`. */
  renewRelay: { request: { path: 'text' }, reply: {}, needsProcess: true },
  /** Opens the helper that implements the sweep operations below. They identify a function by an index below 256. */
  openSweeper: { request: { path: 'text' }, reply: {}, needsProcess: true },
  /** `subject` is the argument index of the descriptor or stream, and `amount` is that of the size, or 0. */
  watchImports: {
    request: {
      imports: [
        {
          symbol: 'text',
          function: 'integer',
          traits: 'integer',
          error: 'integer',
          subject: 'integer',
          amount: 'integer',
        },
      ],
    },
    reply: {},
    needsProcess: true,
  },
  /** Creates a thunk for the library's own function at `address`. A call that is not failed continues to `real`. */
  watchAllocator: {
    request: { function: 'integer', address: 'address', real: 'address' },
    reply: { thunk: 'address' },
    needsProcess: true,
  },
  /** `address` is that of a function or its thunk. If no sweep watches the function, the reply has it twice. */
  findThunk: {
    request: { symbol: 'text', address: 'address' },
    reply: { start: 'address', thunk: 'address' },
    needsProcess: true,
  },
  recordCalls: { request: { withStacks: 'flag' }, reply: {}, needsProcess: true },
  /** `unwatched` is the path of an object whose calls could not be intercepted, or empty. */
  listCalls: { request: {}, reply: { records: 'bytes', unwatched: 'bytes' }, needsProcess: true },
  /**
   * Fails call number `ordinal` of the `counted` functions, then every call of the `lasting` ones. Both are masks with
   * one byte per function.
   */
  failCall: {
    request: { counted: 'bytes', ordinal: 'count', error: 'integer', isShort: 'flag', lasting: 'bytes' },
    reply: {},
    needsProcess: true,
  },
  /** See worker/overlay.h. Each excluded directory has its NUL. With an `overlayId` of 0, it does nothing. */
  enterOverlay: {
    request: {
      serverDirectory: 'text',
      serverPid: 'integer',
      overlayId: 'count',
      mayInheritFiles: 'flag',
      excludedDirectories: 'bytes',
    },
    reply: { errorNumber: 'integer', hasInheritedFiles: 'flag' },
    needsProcess: true,
  },
  synchronizeOverlay: { request: {}, reply: {}, needsProcess: true },
  /** `environment` is a sequence of NUL-terminated variables. */
  configure: { request: { folder: 'text', environment: 'bytes' }, reply: {}, needsProcess: true },
  /** Returns one byte per descriptor: whether it has been opened since the previous query. */
  markDescriptors: { request: { numbers: 'addresses' }, reply: { areFresh: 'bytes' }, needsProcess: true },
  /** Whether a signal could run the library's code between calls. */
  handlesSignals: { request: {}, reply: { any: 'flag' }, needsProcess: true },
  /** Forks the host. The fork opens the FIFOs whose names start with `name`. */
  fork: { request: { name: 'text' }, reply: { pid: 'integer' }, needsProcess: true },
} as const satisfies Record<string, Operation>

/** The messages that belong to no operation. */
export const EVENTS = {
  /** A new host's handshake. A stale host was pre-forked from files that have since changed, and must not be used. */
  greeting: { pid: 'integer', isStale: 'flag' },
  /** The library has called a JS function. Node may make requests before it answers with `callbackReturn`. */
  callback: {
    errorNumber: 'integer',
    stub: 'address',
    frameAddress: 'address',
    frame: 'bytes',
    unset: 'optionalBytes',
  },
  /** The trailer of each message from a host. `depth` is the number of callbacks in progress. */
  status: { kind: 'integer', depth: 'integer', errorCount: 'integer', flags: 'integer' },
} as const satisfies Record<string, Fields>

/**
 * A request to the supervisor, which sends no reply. With `opening`, an `openLibrary` request, the supervisor pre-forks
 * a host and loads that library up to its constructors. Otherwise it assigns a host to the client whose FIFOs start
 * with `name`, preferring one that was pre-forked under the same `key`.
 */
export const ORDER = { key: 'count', name: 'text', folder: 'text', opening: 'optionalBytes' } as const satisfies Fields

/** Node's response to a callback. It is sent like a request, with the opcode after the last operation's. */
export const CALLBACK_RETURN = {
  errorNumber: 'integer',
  result: 'optionalBytes',
  unset: 'optionalBytes',
} as const satisfies Fields

export const MESSAGE = { reply: 0, callback: 1 } as const
export const FLAG = { forked: 1, threads: 2, refusedCallback: 4, failedCall: 8 } as const
/** What a block is for: one call's argument, `$.new`, `$.malloc`, or a value stored in a field. */
export const PURPOSE = { argument: 0, scoped: 1, owned: 2, attached: 3 } as const
export const COPY = { nothing: 0, bytes: 1, withUnset: 2 } as const
/** What the host checks and reads of a result, before it frees the arguments. */
export const RESULT = { any: 0, scalar: 1, text: 2, wideText: 3 } as const
/** What a leak check lists: the losses that have changed, all losses, those and the possible ones, or every block. */
export const CENSUS = { changes: 0, lost: 1, suspect: 2, everything: 3 } as const
/** The indexes of the allocation functions that the host interposes. */
export const HEAP = {
  malloc: 0,
  calloc: 1,
  realloc: 2,
  reallocarray: 3,
  memalign: 4,
  aligned_alloc: 5,
  valloc: 6,
  posix_memalign: 7,
} as const
/** Traits of a watched function. On failure it returns -1 and sets errno, unless a `gives…` trait is set. */
export const TRAIT = {
  reads: 1,
  writes: 2,
  opens: 4,
  opensTwo: 8,
  closes: 16,
  onStream: 32,
  isVectored: 64,
  canBeInterrupted: 128,
  givesZero: 256,
  givesError: 512,
  isFcntl: 1024,
  isNew: 2048,
  looksUp: 4096,
} as const
/** A call's failure modes, in addition to an error that can persist. */
export const WAY = { interrupted: 1, short: 2 } as const

/** Every message starts with its length, in this many little-endian bytes. The rest is msgpack. */
export const LENGTH_PREFIX = 4

/**
 * Copying is slow under Memcheck, so payloads of `least` bytes or more move directly between the pipe and the library's
 * memory. In a request, the payload's length replaces it, and the payload follows the message. In a reply, `true`
 * replaces it, and the payload precedes the message, prefixed with its length plus `mark`. A host reads `firstRead`
 * bytes at once, so a request that precedes bulk data is padded to at least that size.
 */
export const BULK = { least: 1 << 16, mark: 2 ** 31, firstRead: 128 } as const

export type OperationName = keyof typeof OPERATIONS
export type Values<F extends Fields> = {
  -readonly [Name in keyof F]: F[Name] extends keyof FieldTypes
    ? FieldTypes[F[Name]]
    : F[Name] extends readonly [infer Item extends Fields]
      ? Values<Item>[]
      : never
}
export type Request<Name extends OperationName> = Values<(typeof OPERATIONS)[Name]['request']>
export type Reply<Name extends OperationName> = Values<(typeof OPERATIONS)[Name]['reply']>
export type SupervisorRequest = Values<typeof ORDER>
export type Handshake = Values<typeof EVENTS.greeting>
export type Callback = Values<typeof EVENTS.callback>
export type CallbackReturn = Values<typeof CALLBACK_RETURN>
export type Status = Values<typeof EVENTS.status>
