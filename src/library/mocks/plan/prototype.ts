import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { ElfFile } from '../../../binary/elf.ts'
import { CacheSlot } from '../../../build/cache.ts'
import type { BuiltLibrary } from '../../../build/library.ts'
import { type CommandResult, runCommandSync } from '../../../build/toolchain.ts'
import { CALLING_CONVENTIONS, mergeConventions } from '../../../header/attributes.ts'
import type { CType, FunctionType } from '../../../values/c-type.ts'
import type { TypeTable } from '../../../values/type-table.ts'
import { DwarfTypeConverter } from './dwarf-types.ts'
import { LibraryObject } from './library-object.ts'
import type { LibrarySources } from './translation-units.ts'

/**
 * Finds the type of a function that the library only imports. Debug information may omit that type, so a probe that
 * declares a pointer to the function is compiled after the headers that may declare it.
 */

export interface Prototype {
  type: CType
  /** The function's link name, which a header can redirect. Absent if the source defines the function. */
  symbol?: string
}

type CompileFunction = (flags: string[], source: string) => CommandResult

const LIBC_HEADERS =
  `arpa/inet assert complex ctype dirent dlfcn err errno error execinfo fcntl fenv fnmatch ftw getopt glob
  grp iconv ifaddrs inttypes langinfo locale malloc math mqueue net/if netdb poll pthread pty pwd regex sched search
  semaphore setjmp signal spawn stdio stdio_ext stdlib string strings sys/auxv sys/epoll sys/eventfd sys/file sys/inotify
  sys/ioctl sys/ipc sys/mman sys/mount sys/msg sys/prctl sys/random sys/resource sys/select sys/sem sys/sendfile sys/shm
  sys/signalfd sys/socket sys/stat sys/statvfs sys/sysinfo sys/time sys/timerfd sys/times sys/uio sys/un sys/utsname
  sys/vfs sys/wait sys/xattr syslog termios threads time ucontext unistd utime wchar wctype wordexp`.split(/\s+/)
const PROBE_FLAGS = ['-w', '-g', '-gdwarf-4', '-O0', '-fno-sanitize=all', '-fno-lto', '-fPIC', '-shared', '-nostdlib']

/** `isPosix` selects the POSIX version of a function that also has a GNU version. */
export function findLibcPrototype(
  built: BuiltLibrary,
  types: TypeTable,
  name: string,
  isPosix: boolean,
): Prototype | undefined {
  const { compiler, base } = built.inputs
  const headers = isPosix ? ['libgen', ...LIBC_HEADERS] : LIBC_HEADERS
  const includes = headers.map((header) => `#if __has_include(<${header}.h>)\n#include <${header}.h>\n#endif\n`)
  const dialect = isPosix ? '-D_XOPEN_SOURCE=700' : '-D_GNU_SOURCE'
  const compile: CompileFunction = (flags, source) => runCommandSync(compiler, [dialect, ...flags, source], base)
  const probe = buildProbe([compiler.identity, dialect], name, includes.join(''), compile)
  return probe ? readProbe(probe, types) : undefined
}

/** Probes the library's header with its includes, and then each source that uses the function. */
export function findSourcePrototype(
  built: BuiltLibrary,
  types: TypeTable,
  name: string,
  sources: LibrarySources,
): Prototype | undefined {
  for (const unit of new Set([sources.shim, ...sources.findUnitsUsing(name)])) {
    const compile: CompileFunction = (flags, source) => unit.compile([...flags, '-include', unit.path], source)
    const probe = buildProbe([built.path, unit.path], name, '', compile)
    if (probe) return readProbe(probe, types)
  }
  return undefined
}

/** gcc's debug information omits calling conventions, so each one that the sources use is probed by compiling. */
export function addGccConventions(
  built: BuiltLibrary,
  sources: LibrarySources,
  name: string,
  type: CType | undefined,
): CType | undefined {
  if (type?.kind !== 'function' || built.header.types.dialect.compiler !== 'gcc') return type
  const candidates = CALLING_CONVENTIONS.gcc.filter((attribute) => sources.hasSubstring(attribute))
  if (candidates.length === 0) return type
  const { data: attributes } = new CacheSlot<string[]>('conventions', [built.path, name]).getOrBuildSync(
    (directory) => {
      const source = join(directory, 'probe.c')
      const assertions = candidates.map(
        (attribute) => `_Static_assert(!__builtin_has_attribute(${name}, __${attribute}__), "memvet ${attribute}");\n`,
      )
      writeFileSync(source, assertions.join(''))
      const diagnostics = sources
        .findUnitsUsing(name)
        .map((unit) => unit.compile(['-fsyntax-only', '-include', unit.path], source).stderr)
        .join('')
      return { data: candidates.filter((attribute) => diagnostics.includes(`: "memvet ${attribute}"`)), inputs: [] }
    },
  )
  if (attributes.length === 0) return type
  return { ...type, convention: mergeConventions(type.convention, attributes.map((one) => `__${one}__`).join(', ')) }
}

function buildProbe(key: unknown, name: string, includes: string, compile: CompileFunction): string | undefined {
  const { directory: cacheDirectory, data: isBuilt } = new CacheSlot<boolean>('prototype', [key, name]).getOrBuildSync(
    (directory) => {
      const [source, script] = [join(directory, 'probe.c'), join(directory, 'exports.txt')]
      const target = `__attribute__((__visibility__("default"))) void *memvet_target = (void *)&${name};`
      writeFileSync(source, `${includes}void memvet_probe(__typeof__(${name}) *memvet_pointer) {}\n${target}\n`)
      // The linker discards the source's other definitions, and with them their undefined symbols.
      writeFileSync(script, '{ global: memvet_target; local: *; };\n')
      const gcSectionsFlags = [
        '-ffunction-sections',
        '-fdata-sections',
        '-Wl,--gc-sections',
        '-Xlinker',
        `--version-script=${script}`,
      ]
      return {
        data: compile([...PROBE_FLAGS, ...gcSectionsFlags, '-o', join(directory, 'probe.so')], source).ok,
        inputs: [],
      }
    },
  )
  return isBuilt ? join(cacheDirectory, 'probe.so') : undefined
}

function readProbe(path: string, types: TypeTable): Prototype | undefined {
  const object = new LibraryObject(ElfFile.open(path) as ElfFile, true)
  const { debugInfo } = object
  const probe = debugInfo.functions.find(({ name }) => name === 'memvet_probe')
  const pointer = probe && (new DwarfTypeConverter(debugInfo, types).getType(probe) as FunctionType).parameters[0]?.type
  if (pointer?.kind !== 'pointer') return undefined
  return { type: pointer.target, symbol: object.findImportInVariable('memvet_target') }
}
