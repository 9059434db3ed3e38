import { dirname } from 'node:path'
import { isSystemHeader } from '../options.ts'
import type { Inclusion } from './preprocessed.ts'

const RUNTIME_DIRECTORIES = 'sys|bits|gnu|linux|asm|asm-generic|arpa|net|netinet|netpacket|rpc'
const RUNTIME_NAMES = `aio alloca ar argp assert byteswap complex cpio crypt ctype dirent dlfcn elf endian err errno error
  execinfo fcntl features features-time64 fenv float fnmatch fts ftw getopt glob grp iconv ifaddrs inttypes iso646 langinfo
  libgen libintl limits link locale malloc math memory mntent monetary mqueue netdb nl_types paths poll pthread pty pwd regex
  resolv sched search semaphore setjmp signal spawn stdalign stdarg stdatomic stdbool stdc-predef stddef stdint stdio stdio_ext
  stdlib stdnoreturn string strings syscall sysexits syslog tar termios tgmath threads time uchar ucontext unistd utime utmp
  utmpx wait wchar wctype wordexp`
const RUNTIME_HEADER = new RegExp(
  `/include/(?:[\\w-]+-linux-\\w+/)?(?:(?:${RUNTIME_DIRECTORIES})/|(?:${RUNTIME_NAMES.split(/\s+/).join('|')})\\.h$)|/lib(?:64)?/(?:gcc|clang|llvm)`,
)

interface OwnFilesQuery {
  /** As in the options: absolute paths, and system headers in angle brackets. */
  headers: string[]
  codeFile: string
  /** Files that declare a function or a global. */
  declaring: Set<string>
  /** Files that contain C tokens or define a function-like macro. */
  defining: Set<string>
}

/**
 * Returns the files whose names are bound: the requested headers, and their includes that belong to the
 * same library. libc's headers are bound only on request, and then with all of their includes.
 */
export function findOwnFiles(
  inclusions: Inclusion[],
  { headers, codeFile, declaring, defining }: OwnFilesQuery,
): Set<string> {
  const system = new Set(inclusions.filter((inclusion) => inclusion.system).map(({ file }) => file))
  const isRuntime = (file: string): boolean => system.has(file) && RUNTIME_HEADER.test(file)
  const roots = headers.flatMap((header) => (isSystemHeader(header) ? findSystemHeader(header, inclusions) : header))
  const ownFiles = new Set([...roots, codeFile])
  const includedBy = new Map<string, Inclusion[]>(inclusions.map(({ from }) => [from, []]))
  for (const inclusion of inclusions) includedBy.get(inclusion.from)?.push(inclusion)
  const addIncludedFiles = (shouldInclude: (inclusion: Inclusion) => boolean): void => {
    // A Set's iterator also visits the elements that are added during iteration.
    for (const file of ownFiles) {
      for (const inclusion of includedBy.get(file) ?? []) if (shouldInclude(inclusion)) ownFiles.add(inclusion.file)
    }
  }
  const isBesideRoot = (file: string): boolean => roots.some((root) => file.startsWith(`${dirname(root)}/`))
  addIncludedFiles(
    ({ file, from }) =>
      !system.has(file) || isRuntime(from) || (!isRuntime(file) && (system.has(from) || isBesideRoot(file))),
  )
  // A header that declares nothing is an umbrella header for its includes.
  const declaresNothing = (): boolean => ![...ownFiles].some((file) => declaring.has(file))
  if (declaresNothing()) addIncludedFiles(({ file }) => !isRuntime(file))
  // A library of macros or types includes libc for its own use.
  if (![...ownFiles].some((file) => defining.has(file))) addIncludedFiles(() => true)
  return ownFiles
}

/** Searches by path suffix, since an include guard may have skipped the header's own `#include`. */
function findSystemHeader(header: string, inclusions: Inclusion[]): string[] {
  const suffix = `/${header.slice(1, -1)}`
  const matches = inclusions.map(({ file }) => file).filter((file) => file.endsWith(suffix))
  const topLevelMatches = matches.filter(
    (file) => !new RegExp(`/(?:${RUNTIME_DIRECTORIES})$`).test(file.slice(0, -suffix.length)),
  )
  return topLevelMatches.length > 0 ? topLevelMatches : matches
}
