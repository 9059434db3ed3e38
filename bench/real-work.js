// Real workloads called from JS (probes/real.js), compared with a C `main` (c/real.c) under the same Valgrind flags.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { buildValgrindArgs, compareWithBaseline, directory, runProbe, runProgram } from './workbench.js'

const BYTES = 1e8

async function timeFromCMain(name) {
  // That workload reads and writes a pipe, as a host does.
  const options = name === 'bytes' ? { input: Buffer.alloc(BYTES, 1), stdout: 'pipe', buffer: { stdout: false } } : {}
  const running = runProgram('valgrind', buildValgrindArgs('--show-leak-kinds=definite', './real', name), options)
  running.stdout.resume()
  return Number((await running).stderr)
}

export async function measureRealWorkload(name) {
  if (!existsSync(join(directory, 'real')))
    await runProgram('cc', ['-g', '-O0', 'real.c', './plain.so', '-lz', '-lsqlite3', '-o', 'real'])
  return compareWithBaseline(
    () => runProbe('real', [name]),
    () => timeFromCMain(name),
  )
}
