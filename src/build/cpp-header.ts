import { readFileSync } from 'node:fs'
import { MemvetError } from '../errors.ts'
import { isSystemHeader } from '../options.ts'
import { createCompileError, truncateOutput } from './compile-error.ts'
import { filterFlagsForLanguage } from './compile-sources.ts'
import { isFile } from './file-stamps.ts'
import type { BuildInputs } from './inputs.ts'
import { findCompiler, runCommand } from './toolchain.ts'

/** Distinguishes a header that fails to compile because it is C++ from one that is invalid. */

const CPP_NAME = /\.(hh|hpp|hxx|h\+\+|H|cc|cpp|cxx|c\+\+|C)>?$/
/** C++'s standard headers have no extension. */
const CPP_INCLUDE = /^\s*#\s*include\s*<[a-z_]+>/
const CPP_LINE =
  /^\s*((inline\s+|using\s+)?namespace\b[\w\s:]*([{;]|$)|template\s*<|(enum\s+)?class\s+\w[\w\s]*([:{;]|$)|extern\s*"C(\+\+)?")/
const EXTERN_C_HINT =
  'Declare the functions to test in a C header, with extern "C" { … } between #ifdef __cplusplus and #endif. Define them in a C++ file that includes both headers, and list that file in "sources".'

/** Creates the error for headers that do not compile. `flags` force-include them into the empty file `source`. */
export async function createHeaderError(
  subject: string,
  stderr: string,
  { inputs, flags, source }: { inputs: BuildInputs; flags: string[]; source: string },
): Promise<MemvetError> {
  const compileFailure = createCompileError(subject, stderr, inputs.base)
  const [, file = '', line = '0'] = /^(.+?):(\d+):\d+: (?:fatal )?error/m.exec(stderr) ?? []
  const text = isFile(file) ? (readFileSync(file, 'utf8').split('\n')[Number(line) - 1] ?? '') : ''
  const createCppError = (problem: string): MemvetError =>
    new MemvetError('COMPILE_FAILED', `${problem} ${EXTERN_C_HINT}\n${truncateOutput(stderr)}`)
  const cppNamedHeader = inputs.headers.find((header) => CPP_NAME.test(header))
  const included = /#include (.*)/.exec(text)?.[1] ?? file
  if (CPP_INCLUDE.test(text) || CPP_LINE.test(text)) {
    const cppFile = inputs.headers.includes(included) && isSystemHeader(included) ? included : file
    return createCppError(`${cppFile} is C++, and memvet reads only C headers.`)
  }
  if (!(await canCompileAsCpp(inputs, flags, source))) return compileFailure
  if (cppNamedHeader) return createCppError(`${cppNamedHeader} is C++, and memvet reads only C headers.`)
  return createCppError(
    `${inputs.headers.join(', ') || 'The "code"'} compiles as C++ but not as C, and memvet reads only C headers. If it is meant to be C, fix the error below; it may lack an #include such as <stdbool.h>. If it is C++:`,
  )
}

async function canCompileAsCpp({ base }: BuildInputs, flags: string[], source: string): Promise<boolean> {
  try {
    return (
      await runCommand(
        findCompiler('c++'),
        [...filterFlagsForLanguage(true, flags), '-fsyntax-only', '-x', 'c++', source],
        base,
      )
    ).ok
  } catch (error) {
    if (error instanceof MemvetError && error.code === 'COMPILER_NOT_FOUND') return false
    throw error
  }
}
