import { performance } from 'node:perf_hooks'

/** Returns milliseconds from a monotonic clock that a test's fake timers do not replace. */
export function getMonotonicTime(): number {
  return process.uptime() * 1000
}

export function getWallTime(): number {
  return performance.timeOrigin + getMonotonicTime()
}

/** Blocks the thread, as calls into C do. */
export function sleepSync(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds)
}
