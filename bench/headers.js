// Large generated headers, for measuring binding time.
import { runProbe, writeProjectFile } from './workbench.js'

const TYPES = ['int', 'long', 'double', 'float', 'char *', 'short', 'unsigned', 'char', 'unsigned long', '_Bool']

/** Each digit of the number picks a parameter's type, so that no two functions share a signature. */
function generateDeclarations(number) {
  const parameters = [...String(number)].map((digit, index) => `${TYPES[digit]} a${index}`)
  return `/** Function ${number}. */
int f${number}(${parameters.join(', ')});
#define M${number} ${number}
enum e${number} { E${number} = ${number} };
`
}

/** Times the first and the second load of a header with `count` functions, comments, macros and enums. */
export async function measureBindTimes(count) {
  const name = `large-${count}.h`
  writeProjectFile(name, Array.from({ length: count }, (_, number) => generateDeclarations(number)).join(''))
  const cold = await runProbe('bind', [name])
  return { cold, warm: await runProbe('bind', [name]) }
}
