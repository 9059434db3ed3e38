// Prints the milliseconds for one scalar call: through a checker, plain koffi, or a bare pipe to Valgrind.
import { execFileSync, spawn } from 'node:child_process'
import { openSync, readSync, rmSync, writeSync } from 'node:fs'

const [way, ...valgrindArgs] = process.argv.slice(2)

async function connect() {
  if (way === 'koffi') return (await import('koffi')).default.load('./plain.so').func('int add(int, int)')
  if (way !== 'pipe')
    return (await (await import('memvet')).load({ header: 'stack.h', sources: 'stack.c', checker: way })).add
  execFileSync('mkfifo', ['to', 'from'])
  const [to, from] = ['to', 'from'].map((name) => openSync(name, 'r+'))
  const child = spawn('valgrind', valgrindArgs, { stdio: [openSync('to', 'r'), openSync('from', 'w'), 'ignore'] })
  child.unref()
  for (const name of ['to', 'from']) rmSync(name)
  const message = Buffer.alloc(16)
  return () => writeSync(to, message) + readSync(from, message)
}

const add = await connect()
const calls = way === 'koffi' || way === 'none' ? 2_000_000 : 20_000
for (let index = 0; index < calls / 2; index++) add(index, 1)
const start = performance.now()
for (let index = 0; index < calls; index++) add(index, 1)
console.log((performance.now() - start) / calls)
