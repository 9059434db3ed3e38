import { createDirectory, runCompiler } from '../helpers/index.js'
import { runMemvetTest } from './suite-reports.js'

const HEADERS = ['fcntl', 'setjmp', 'stdarg', 'stddef', 'stdint', 'stdio', 'stdlib', 'string', 'sys/wait', 'unistd']
const PROLOGUE = `${HEADERS.map((name) => `#include <${name}.h>\n`).join('')}
#define IS_BUGGY (getenv("BUG") != NULL)
#define OPEN open("/dev/null", O_RDONLY)
static void lose(size_t size) { void *volatile block = malloc(size); if (!IS_BUGGY) free(block); block = NULL; }
`
export const NAMED_CASES = ['--cases', 'test_*']

/** Compiles `source` as ./main in a new directory. With BUG in the environment, `lose` leaks. */
export function buildProgram(source, flags = [], compiler = 'gcc') {
  const file = compiler === 'gcc' ? 'main.c' : 'main.cpp'
  const directory = createDirectory({ [file]: PROLOGUE + source })
  runCompiler(directory, ['-g', '-w', '-D_GNU_SOURCE', file, '-o', 'main', ...flags], compiler)
  return directory
}

/** The source of a program whose main calls a function test_<name> for each of `bodies`, and then runs `epilogue`. */
export function formatNamedCases(bodies, { globals = '', epilogue = '' } = {}) {
  const functions = Object.entries(bodies).map(([name, body]) => `void test_${name}(void) { ${body} }\n`)
  const calls = Object.keys(bodies).map((name) => `test_${name}();\n`)
  return `${globals}\n${functions.join('')}int main(void) { ${calls.join('')} ${epilogue} }\n`
}

export function runBuggy(directory, args = NAMED_CASES) {
  return runMemvetTest(directory, ['./main', ...args], { env: { BUG: '1' } })
}

/** Returns the exit code and the findings of the fixed twin. */
export async function runFixed(directory, args = NAMED_CASES) {
  const { exitCode, report } = await runMemvetTest(directory, ['./main', ...args])
  return [exitCode, report.findings]
}
