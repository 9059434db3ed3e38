import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MemvetError } from '../errors.ts'
import { packageRoot } from '../package.ts'
import { type CacheEntry, CacheSlot } from './cache.ts'
import { truncateOutput } from './compile-error.ts'
import { type CommandResult, type Compiler, findCompiler, runCommand, runCommandSync } from './toolchain.ts'
import { exposeValgrindHeaders, getValgrindHeadersStamp } from './valgrind-headers.ts'

/** Compiles memvet's own C code, once for each compiler. The cache's key covers worker/, so no entry has inputs. */

/** How to build one helper binary. */
export interface BuildSpec {
  /** The name of the program or shared object. */
  product: string
  /** Arguments for the compiler, which runs in worker/. */
  args: string[]
  /** Generated C code to compile into the helper. */
  text?: string
}

export const WORKER_DIRECTORY: string = join(packageRoot, 'worker')
/** Warnings are errors only in CI, since a newer compiler may add warnings. */
export const WORKER_FLAGS: string[] = ['-std=gnu11', '-D_GNU_SOURCE', '-U_FORTIFY_SOURCE', '-Wall', '-Wextra']

/** A single translation unit compiles faster, and inlines calls between files, which are slow under Valgrind. */
export function getUnityBuildArgs(files: string[]): string[] {
  return [...files.flatMap((name) => ['-include', `${name}.c`]), '-x', 'c', '/dev/null']
}

function prepareCompilerArgs({ product, args, text }: BuildSpec, directory: string): string[] {
  const output = join(directory, product)
  if (text !== undefined) writeFileSync(`${output}.c`, text)
  const generated = text === undefined ? [] : [`${output}.c`]
  return [...WORKER_FLAGS, ...exposeValgrindHeaders(directory), ...generated, ...args, '-o', output]
}

function getCacheSlot(spec: BuildSpec, compiler: Compiler): CacheSlot<null> {
  return new CacheSlot('helper', [compiler.identity, getValgrindHeadersStamp(), spec])
}

function toBuildResult(result: CommandResult, { product }: BuildSpec): Pick<CacheEntry<null>, 'data' | 'inputs'> {
  requireSuccess(result, `helper ${product}`)
  return { data: null, inputs: [] }
}

/** Returns the path of the built helper. */
export async function buildHelper(spec: BuildSpec, compiler: Compiler = findCompiler()): Promise<string> {
  const entry = await getCacheSlot(spec, compiler).getOrBuild(async (directory) =>
    toBuildResult(await runCommand(compiler, prepareCompilerArgs(spec, directory), WORKER_DIRECTORY), spec),
  )
  return join(entry.directory, spec.product)
}

export function buildHelperSync(spec: BuildSpec, compiler: Compiler = findCompiler()): string {
  const entry = getCacheSlot(spec, compiler).getOrBuildSync((directory) =>
    toBuildResult(runCommandSync(compiler, prepareCompilerArgs(spec, directory), WORKER_DIRECTORY), spec),
  )
  return join(entry.directory, spec.product)
}

export function requireSuccess({ ok, stderr }: CommandResult, subject: string): void {
  if (ok) return
  if (/valgrind\/(memcheck|valgrind)\.h/.test(stderr)) {
    throw new MemvetError(
      'VALGRIND_NOT_FOUND',
      "Valgrind's C headers were not found, in include/valgrind under its prefix or on the compiler's search path. Install them (Debian and Ubuntu: sudo apt-get install valgrind; Fedora: sudo dnf install valgrind-devel), or add their directory to CPATH.",
    )
  }
  if (/cannot find .*(san|clang_rt)|sanitizer\/\w+\.h/.test(stderr)) {
    throw new MemvetError(
      'CHECKER_FAILED',
      `The compiler lacks its sanitizer runtime. Install it (Debian and Ubuntu: sudo apt-get install gcc, or libclang-rt-dev for clang), or use checker: 'memcheck'.\n${truncateOutput(stderr)}`,
    )
  }
  throw new MemvetError(
    'COMPILE_FAILED',
    `memvet's ${subject} does not compile. Check that CC is gcc or clang, and that libc's headers are installed (Debian and Ubuntu: sudo apt-get install libc6-dev).\n${truncateOutput(stderr)}`,
  )
}

/** Call after a failed build, since a broken compiler produces misleading errors. */
export async function requireWorkingCompiler(): Promise<void> {
  const compiler = findCompiler()
  const { ok, stdout, stderr } = await runCommand(compiler, ['-S', '-o', '-', 'compiler-check.c'], WORKER_DIRECTORY)
  if (ok && stdout.includes('memvet_compiles_c')) return
  const name = [compiler.path, ...compiler.leadingArgs].join(' ')
  throw new MemvetError(
    'COMPILE_FAILED',
    `The C compiler "${name}" cannot compile even the simplest C file. Set CC to a working gcc or clang.\n${truncateOutput(stderr)}`.trimEnd(),
  )
}
