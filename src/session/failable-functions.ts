import { constants } from 'node:os'
import { HEAP, type Request, TRAIT, WAY } from '../forkserver/protocol.ts'
import type { Errno, ObservedCall } from './scopes/sweep-role.ts'

/** The functions that a sweep can fail, and how each one fails. */

/** A group of symbols that fail alike. `family` is the name that selects all of them. */
interface FailableFamilyRow {
  family: string
  symbols: string
  traits: number
  /** Absent if the errno depends on the descriptor's file type. */
  error?: Errno
  /** The argument indexes of the descriptor or stream, and of the size. */
  subject?: number
  amount?: number
}

const { reads, writes, opens, opensTwo, closes, onStream, isVectored, canBeInterrupted, givesZero, givesError } = TRAIT
const [READ, WRITE] = [reads | canBeInterrupted, writes | canBeInterrupted]
const [GET, PUT] = [reads | onStream, writes | onStream]
const OPEN = opens | canBeInterrupted

// biome-ignore format: it is a table
const IO_FUNCTIONS = [
  { family: 'open', symbols: 'open open64 __open_2 __open64_2', traits: OPEN, error: 'EMFILE' },
  { family: 'open', symbols: 'openat openat64 __openat_2 __openat64_2 creat creat64', traits: OPEN, error: 'EMFILE' },
  { family: 'fopen', symbols: 'fopen fopen64', traits: opens | givesZero, error: 'EMFILE' },
  { family: 'fdopen', symbols: 'fdopen', traits: givesZero, error: 'ENOMEM' },
  { family: 'tmpfile', symbols: 'tmpfile tmpfile64', traits: opens | givesZero, error: 'EMFILE' },
  { family: 'mkstemp', symbols: 'mkstemp mkstemp64 mkostemp mkostemp64', traits: opens, error: 'EMFILE' },
  { family: 'mkstemp', symbols: 'mkstemps mkstemps64 mkostemps mkostemps64', traits: opens, error: 'EMFILE' },
  { family: 'memfd_create', symbols: 'memfd_create', traits: opens, error: 'EMFILE' },
  { family: 'shm_open', symbols: 'shm_open', traits: opens, error: 'EMFILE' },
  { family: 'opendir', symbols: 'opendir', traits: opens | givesZero, error: 'EMFILE' },
  { family: 'opendir', symbols: 'fdopendir', traits: givesZero, error: 'ENOMEM' },
  { family: 'readdir', symbols: 'readdir readdir64', traits: givesZero, error: 'EIO' },

  { family: 'read', symbols: 'read __read_chk pread pread64 __pread_chk __pread64_chk', traits: READ, amount: 2 },
  { family: 'read', symbols: 'readv preadv preadv64 preadv2 preadv64v2', traits: READ | isVectored, amount: 2 },
  { family: 'fread', symbols: 'fread fread_unlocked', traits: GET | givesZero, subject: 3, amount: 2 },
  { family: 'fread', symbols: '__fread_chk __fread_unlocked_chk', traits: GET | givesZero, subject: 4, amount: 3 },
  { family: 'fgets', symbols: 'fgets fgets_unlocked', traits: GET | givesZero, subject: 2 },
  { family: 'fgets', symbols: '__fgets_chk __fgets_unlocked_chk', traits: GET | givesZero, subject: 3 },
  { family: 'fgetc', symbols: 'fgetc fgetc_unlocked getc getc_unlocked _IO_getc __uflow', traits: GET },
  { family: 'getline', symbols: 'getline', traits: GET, subject: 2 },
  { family: 'getline', symbols: 'getdelim __getdelim', traits: GET, subject: 3 },
  { family: 'fscanf', symbols: 'fscanf __isoc99_fscanf __isoc23_fscanf', traits: GET },
  { family: 'fscanf', symbols: 'vfscanf __isoc99_vfscanf __isoc23_vfscanf', traits: GET },

  { family: 'write', symbols: 'write pwrite pwrite64', traits: WRITE, amount: 2 },
  { family: 'write', symbols: 'writev pwritev pwritev64 pwritev2 pwritev64v2', traits: WRITE | isVectored, amount: 2 },
  { family: 'fwrite', symbols: 'fwrite fwrite_unlocked', traits: PUT | givesZero, subject: 3, amount: 2 },
  { family: 'fputs', symbols: 'fputs fputs_unlocked', traits: PUT, subject: 1 },
  { family: 'fputc', symbols: 'fputc fputc_unlocked putc putc_unlocked _IO_putc', traits: PUT, subject: 1 },
  { family: 'fputc', symbols: '__overflow', traits: PUT },
  { family: 'fprintf', symbols: 'fprintf __fprintf_chk vfprintf __vfprintf_chk', traits: PUT },
  { family: 'dprintf', symbols: 'dprintf __dprintf_chk vdprintf __vdprintf_chk', traits: writes },
  { family: 'sendfile', symbols: 'sendfile sendfile64 copy_file_range splice', traits: 0, error: 'EIO' },
  { family: 'ftruncate', symbols: 'ftruncate ftruncate64', traits: canBeInterrupted, error: 'EIO' },
  { family: 'fallocate', symbols: 'fallocate fallocate64', traits: canBeInterrupted, error: 'ENOSPC' },
  { family: 'fallocate', symbols: 'posix_fallocate posix_fallocate64', traits: givesError, error: 'ENOSPC' },
  { family: 'rename', symbols: 'rename renameat renameat2', traits: 0, error: 'ENOSPC' },

  { family: 'lseek', symbols: 'lseek lseek64', traits: 0, error: 'ESPIPE' },
  { family: 'fseek', symbols: 'fseek fseeko fseeko64 fsetpos fsetpos64', traits: onStream, error: 'ESPIPE' },
  { family: 'ftell', symbols: 'ftell ftello ftello64 fgetpos fgetpos64', traits: onStream, error: 'ESPIPE' },
  { family: 'fsync', symbols: 'fsync fdatasync syncfs sync_file_range msync', traits: 0, error: 'EIO' },
  { family: 'fflush', symbols: 'fflush fflush_unlocked', traits: PUT },
  { family: 'close', symbols: 'close', traits: closes | canBeInterrupted, error: 'EIO' },
  { family: 'fclose', symbols: 'fclose', traits: closes | onStream, error: 'EIO' },

  { family: 'mmap', symbols: 'mmap mmap64 mremap', traits: 0, error: 'ENOMEM' },
  { family: 'pipe', symbols: 'pipe pipe2', traits: opensTwo, error: 'EMFILE' },
  { family: 'dup', symbols: 'dup', traits: opens, error: 'EMFILE' },
  { family: 'dup', symbols: 'dup2 dup3', traits: canBeInterrupted, error: 'EMFILE' },
  { family: 'dup', symbols: 'fcntl fcntl64', traits: opens | TRAIT.isFcntl, error: 'EMFILE' },
  { family: 'eventfd', symbols: 'eventfd', traits: opens, error: 'EMFILE' },
  { family: 'epoll_create', symbols: 'epoll_create epoll_create1', traits: opens, error: 'EMFILE' },
  { family: 'socket', symbols: 'socket', traits: opens, error: 'EMFILE' },
  { family: 'socket', symbols: 'socketpair', traits: opensTwo, error: 'EMFILE' },
  { family: 'bind', symbols: 'bind', traits: 0, error: 'EADDRINUSE' },
  { family: 'listen', symbols: 'listen', traits: 0, error: 'EADDRINUSE' },
  { family: 'connect', symbols: 'connect', traits: 0, error: 'ECONNREFUSED' },
  { family: 'accept', symbols: 'accept accept4', traits: OPEN, error: 'EMFILE' },
  { family: 'recv', symbols: 'recv __recv_chk recvfrom __recvfrom_chk', traits: READ, amount: 2 },
  { family: 'recv', symbols: 'recvmsg', traits: READ },
  { family: 'send', symbols: 'send sendto', traits: WRITE, amount: 2 },
  { family: 'send', symbols: 'sendmsg', traits: WRITE },
  { family: 'pthread_create', symbols: 'pthread_create', traits: givesError, error: 'EAGAIN' },
] as const satisfies FailableFamilyRow[]

export type IoFamily = (typeof IO_FUNCTIONS)[number]['family']

const OPERATOR_NEW_FUNCTIONS: FailableFamilyRow[] = [
  { family: 'new', symbols: '_Znwm _Znam _ZnwmSt11align_val_t _ZnamSt11align_val_t', traits: TRAIT.isNew },
  {
    family: 'new',
    symbols:
      '_ZnwmRKSt9nothrow_t _ZnamRKSt9nothrow_t _ZnwmSt11align_val_tRKSt9nothrow_t _ZnamSt11align_val_tRKSt9nothrow_t',
    traits: TRAIT.isNew | givesZero,
  },
]

/** No fault is injected in these functions. A call shows that a body has effects outside its process, as I/O does. */
const EXTERNAL_EFFECT_FUNCTIONS: FailableFamilyRow[] = [
  {
    family: '',
    symbols: 'stat stat64 lstat lstat64 fstatat fstatat64 statx __xstat __xstat64 access faccessat',
    traits: 0,
  },
  {
    family: '',
    symbols: 'unlink unlinkat remove mkdir mkdirat mkdtemp rmdir link symlink truncate truncate64',
    traits: 0,
  },
  {
    family: '',
    symbols: 'freopen freopen64 sem_open shmat ioctl fork system popen posix_spawn posix_spawnp',
    traits: 0,
  },
]

const SYMBOL_LOOKUP_FUNCTIONS: FailableFamilyRow[] = [{ family: '', symbols: 'dlsym dlvsym', traits: TRAIT.looksUp }]
const GROUPS = {
  io: IO_FUNCTIONS as readonly FailableFamilyRow[],
  new: OPERATOR_NEW_FUNCTIONS,
  outside: EXTERNAL_EFFECT_FUNCTIONS,
  lookUp: SYMBOL_LOOKUP_FUNCTIONS,
}

type WatchedImport = Request<'watchImports'>['imports'][number]

export interface FailableFunction {
  /** The name in source code, without the affixes of a 64-bit, fortified or unlocked variant. */
  name: string
  family: string
  group: keyof typeof GROUPS | 'heap' | 'own'
  /** Absent if the function is not intercepted as an import. */
  import?: Omit<WatchedImport, 'function'>
}

const RECORD_BYTES = 8
const STACK_HASH_BYTES = 5
/** Inline functions of stdio.h call these two. */
const INLINE_HELPER_NAMES: Record<string, string> = { __uflow: 'getc', __overflow: 'putc' }

export function normalizeSymbolName(symbol: string): string {
  if (symbol.startsWith('_Zn')) return 'new'
  if (Object.hasOwn(INLINE_HELPER_NAMES, symbol)) return INLINE_HELPER_NAMES[symbol] as string
  return symbol.replace(/^__isoc\d+_|^_IO_|^__|_unlocked|_chk$|_2$/g, '').replace(/64v?/, '')
}

const HEAP_FUNCTIONS = Object.keys(HEAP).map((name): FailableFunction => ({ name, family: name, group: 'heap' }))
const IMPORTED_FUNCTIONS = Object.entries(GROUPS).flatMap(([group, rows]) =>
  rows.flatMap(({ family, symbols, traits, error, subject = 0, amount = 0 }) =>
    symbols.split(' ').map((symbol) => ({
      name: normalizeSymbolName(symbol),
      family,
      group: group as keyof typeof GROUPS,
      import: { symbol, traits, error: error ? constants.errno[error] : 0, subject, amount },
    })),
  ),
)

/** A host identifies each function by its index in the returned list. `allocators` are the library's own. */
export function listFailableFunctions(allocators: readonly string[] = []): FailableFunction[] {
  const customAllocators = allocators.map((name): FailableFunction => ({ name, family: name, group: 'own' }))
  return [...HEAP_FUNCTIONS, ...IMPORTED_FUNCTIONS, ...customAllocators]
}

/** Reads the records of worker/sweep-plan.c. */
export function parseCallRecords(records: Buffer, failable: FailableFunction[]): ObservedCall[] {
  // If two errno names share a number, the first is the canonical one.
  const errors = new Map(
    Object.entries(constants.errno)
      .reverse()
      .map(([name, number]) => [number, name as Errno]),
  )
  const calls: ObservedCall[] = []
  for (let offset = 0; offset < records.length; offset += RECORD_BYTES) {
    const failureModes = records.readUInt8(offset + 2)
    calls.push({
      name: (failable[records.readUInt8(offset)] as FailableFunction).name,
      error: errors.get(records.readUInt8(offset + 1)),
      canBeInterrupted: (failureModes & WAY.interrupted) !== 0,
      canBeShort: (failureModes & WAY.short) !== 0,
      stack: records.readUIntLE(offset + 3, STACK_HASH_BYTES) || undefined,
    })
  }
  return calls
}
