// Prints the time for so much of one kind of work, and the peak memory of Node and of the host, in MB.
import { readFileSync } from 'node:fs'
import { check, load } from 'memvet'

const [name, size] = [process.argv[2], Number(process.argv[3])]
const lib = await load({ header: 'stack.h', sources: 'stack.c', code: 'int getpid(void);' })
const times = (count, action) => {
  for (let index = 0; index < count; index++) action(index)
}
const tidy = () => lib.stack_free(lib.stack_new())

const WORK = {
  scopes: () => times(size, () => check(() => times(5, tidy))),
  calls: () => times(size, (index) => lib.add(index, 1)),
  blocks() {
    const stack = lib.stack_new()
    times(size, (index) => lib.stack_push(stack, index))
    times(100, () => check(tidy))
    lib.stack_free(stack)
  },
  findings: () => times(size, (index) => check(index % 2 ? lib.lose : lib.overrun)),
}

const start = performance.now()
WORK[name]()
const time = performance.now() - start
const peak = (pid) => Math.round(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1] / 1024)
console.log(JSON.stringify({ time, node: peak('self'), host: peak(lib.getpid()) }))
