// Prints the milliseconds for one piece of work under Memcheck.
import { load } from 'memvet'
import { assertSurvivesAllocationFailure } from 'memvet/assert'

const [name, size] = process.argv.slice(2)
const lib = name === 'load' ? undefined : await load({ header: 'stack.h', sources: 'stack.c' })
const STEPS = 5
const SWEEPS = 10

function smallBody() {
  const stack = lib.stack_new()
  for (let index = 1; index < STEPS; index++) lib.stack_push(stack, index)
  lib.stack_free(stack)
}

const WORK = {
  load: () => load({ header: '<sqlite3.h>', library: 'sqlite3' }),
  compute: () => lib.compute(Number(size)),
  sweep: () => Array.from({ length: SWEEPS }, () => assertSurvivesAllocationFailure(smallBody)),
}

lib?.compute(1)
const start = performance.now()
await WORK[name]()
// A sweep also runs its body once with no failure.
console.log((performance.now() - start) / (name === 'sweep' ? SWEEPS * (STEPS + 1) : 1))
