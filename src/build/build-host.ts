import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { buildHelper, getUnityBuildArgs, requireSuccess, WORKER_DIRECTORY, WORKER_FLAGS } from './build-helper.ts'
import { CacheSlot } from './cache.ts'
import { EXEC_INTERPOSER_FILES } from './exec-interposer.ts'
import { type Compiler, findCompiler, runCommand } from './toolchain.ts'
import { exposeValgrindHeaders, getValgrindHeadersStamp } from './valgrind-headers.ts'

/** How to build a checker's host. */
export interface HostBuildSpec {
  /** Sources in worker/, in addition to `COMMON_FILES`. */
  files: string[]
  cflags: string[]
  ldflags: string[]
  /** Returns additional linker flags that must be queried from the compiler. */
  queryLinkFlags?(compiler: Compiler): Promise<string[]>
}

const COMMON_FILES = ['buffer', 'msgpack', 'protocol', 'turn', 'via', 'memory', 'call', 'objects', 'relink', 'loader']
const OVERLAY_FILES = ['contain-writes', 'overlay-client', 'overlay-ancestor']
/** The sources that a host needs to run as a separate process. */
export const PROCESS_FILES: string[] = [
  'allocator',
  'sweep',
  'census',
  'find-number',
  'sites',
  'mailbox',
  'lasting-file',
  'children',
  'ending',
  'libc-pointers',
  'process',
  'standby',
  'supervisor',
  ...OVERLAY_FILES,
  ...EXEC_INTERPOSER_FILES,
]
/** Sources outside the path of a library call. They are compiled in parallel with the others, with `-Og`. */
const COLD_FILES = [
  'objects',
  'sweep',
  'find-number',
  'standby',
  'supervisor',
  'rehearsal',
  'huge-pages',
  ...OVERLAY_FILES,
  ...EXEC_INTERPOSER_FILES,
]
/** Sources that need optimisation, but no inlining of functions from other files. */
const SELF_CONTAINED_FILES = ['via', 'relink', 'loader', 'allocator', 'ending', 'libc-pointers', 'coroutines']
/** The host exports its interposers, and binds its own calls eagerly, before a library can interpose those symbols. */
export const PROCESS_LDFLAGS: string[] = ['-rdynamic', '-Wl,-z,now']
export const HOST_FLAGS: string[] = [
  // -O2 takes twice as long to compile, and is no faster under a checker. The interposers must leave no frames.
  '-O1',
  '-foptimize-sibling-calls',
  '-fPIC',
  '-fvisibility=hidden',
  '-fno-builtin',
]

/** Findings distinguish memvet's frames from the library's by this file name. */
export const HOST_NAME = 'memvet-host'
export const INIT_HOOK_NAME = 'memvet-host-companion.so'

/** Returns the compiler arguments for each of the host's translation units. */
function groupTranslationUnits(files: string[]): string[][] {
  const coldFiles = files.filter((name) => COLD_FILES.includes(name))
  const selfContainedFiles = files.filter((name) => SELF_CONTAINED_FILES.includes(name))
  const hotFiles = files.filter((name) => !coldFiles.includes(name) && !selfContainedFiles.includes(name))
  return [getUnityBuildArgs(hotFiles), getUnityBuildArgs(selfContainedFiles), ['-Og', ...getUnityBuildArgs(coldFiles)]]
}

/** Compiles the C host for a checker. */
export async function buildHost(spec: HostBuildSpec, extraFlags: string[] = []): Promise<string> {
  const compiler = findCompiler()
  const key = [compiler.identity, getValgrindHeadersStamp(), spec, extraFlags]
  const entry = await new CacheSlot<null>('host', key).getOrBuild(async (directory) => {
    const cflags = [...WORKER_FLAGS, ...exposeValgrindHeaders(directory), ...HOST_FLAGS, ...spec.cflags, ...extraFlags]
    const units = groupTranslationUnits([...COMMON_FILES, ...spec.files])
    const objects = units.map((_, index) => join(directory, `${index}.o`))
    const commands = units.map((unit, index) => [...cflags, ...unit, '-c', '-o', objects[index] as string])
    const results = await Promise.all(commands.map((args) => runCommand(compiler, args, WORKER_DIRECTORY)))
    for (const result of results) requireSuccess(result, 'C host')
    const ldflags = [...spec.ldflags, ...((await spec.queryLinkFlags?.(compiler)) ?? []), '-pthread', '-ldl']
    requireSuccess(await runCommand(compiler, [...objects, ...ldflags, '-o', HOST_NAME], directory), 'C host')
    for (const object of objects) rmSync(object)
    return { data: null, inputs: [] }
  })
  return join(entry.directory, HOST_NAME)
}

/** Builds the init hook, a shared object, from worker/companion.c. */
export function buildInitHook(): Promise<string> {
  const flags = ['-O2', '-fPIC', '-shared', '-nostdlib', '-fno-stack-protector', '-Wl,-z,initfirst']
  return buildHelper({ product: INIT_HOOK_NAME, args: [...flags, 'companion.c'] })
}
