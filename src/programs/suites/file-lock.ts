import { closeSync, openSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { koffi, libc } from '../../system/system-calls.ts'

const FLOCK_OPERATIONS = { shared: 1, exclusive: 2, nonBlocking: 4 } as const
const RETRY_INTERVAL_MS = 50

/** Runs `action` while holding an exclusive or shared `flock` on `directory`. */
export async function withFileLock<T>(directory: string, isExclusive: boolean, action: () => Promise<T>): Promise<T> {
  const flock = libc.func('flock', 'int', ['int', 'int'])
  const descriptor = openSync(directory, 'r')
  const operation = (isExclusive ? FLOCK_OPERATIONS.exclusive : FLOCK_OPERATIONS.shared) | FLOCK_OPERATIONS.nonBlocking
  try {
    // Any other error means a file system with no locks, where waiting would not help.
    while (flock(descriptor, operation) !== 0 && koffi.errno() === koffi.os.errno.EAGAIN)
      await setTimeout(RETRY_INTERVAL_MS)
    return await action()
  } finally {
    closeSync(descriptor)
  }
}
