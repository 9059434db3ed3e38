// The vitest suites: tests of ten calls each on a linked stack, through memvet or through plain koffi.
import { measureDuration, runProgram, vitest, writeProjectFile } from './workbench.js'

const BINDINGS = {
  memvet: "import { stack_free, stack_new, stack_pop, stack_push } from '../stack.h'",
  koffi: `import koffi from 'koffi'
const lib = koffi.load('./plain.so')
const [stack_new, stack_push, stack_pop, stack_free] = ['void *stack_new()', 'void stack_push(void *, int)', 'int stack_pop(void *)', 'void stack_free(void *)'].map((text) => lib.func(text))`,
}
const BODY = `{
  const s = stack_new()
  for (let i = 0; i < 4; i++) stack_push(s, i)
  for (let i = 4; i--; ) expect(stack_pop(s)).toBe(i)
  stack_free(s)
}`

/** Writes a suite with the plugin's `options`, and returns vitest's arguments for it. */
export function writeSuite({ binding, files = 1, tests = 200, options = {} }) {
  const name = [binding, files, tests, ...Object.entries(options).flat()].join('-')
  for (let file = 0; file < files; file++) {
    writeProjectFile(
      `${name}/${file}.test.js`,
      `import { expect, test } from 'vitest'\n${BINDINGS[binding]}\nfor (let n = 0; n < ${tests / files}; n++) test(\`test \${n}\`, () => ${BODY})\n`,
    )
  }
  const [start, plugins] =
    binding === 'memvet' ? ["import { memvet } from 'memvet/vitest'\n", `memvet(${JSON.stringify(options)})`] : ['', '']
  writeProjectFile(
    `${name}.config.js`,
    `${start}export default { plugins: [${plugins}], test: { include: ['${name}/*.test.js'] } }\n`,
  )
  return [vitest, '--config', `${name}.config.js`, '--reporter=default']
}

/** Returns a function that times a whole `vitest run` of the suite. */
export function createSuiteTimer(options) {
  const args = writeSuite(options)
  return () => measureDuration(() => runProgram(process.execPath, [...args, '--run']))
}
