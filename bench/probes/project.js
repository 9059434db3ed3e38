// Prints the time to load the stack, in ms: through its CMake project, or from its source.
import { load } from 'memvet'

const build = process.argv[2] === 'cmake' ? { project: { dir: 'cmake' } } : { sources: 'stack.c' }
const start = performance.now()
// With no checker, Valgrind's start does not drown the difference.
const lib = await load({ header: 'stack.h', checker: 'none', ...build })
console.log(performance.now() - start)
lib.$.close()
