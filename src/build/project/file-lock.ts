import { once } from 'node:events'
import { MemvetError } from '../../errors.ts'
import { loadExeca } from '../../package.ts'
import { requireTool } from './tools.ts'

/**
 * Runs `task` while holding an exclusive `flock` on `path`. `cat` holds the lock until its stdin closes,
 * so the kernel releases the lock however this process terminates.
 */
export async function withFileLock<T>(path: string, task: () => Promise<T>): Promise<T> {
  const holder = loadExeca().execa(requireTool('flock', 'util-linux'), [path, 'cat'], { reject: false })
  holder.stdin.write('\n')
  const earlyExit = await Promise.race([once(holder.stdout, 'data').then(() => undefined), holder])
  if (earlyExit) {
    const hint = 'Set MEMVET_CACHE to a directory on a local disk.'
    throw new MemvetError('CACHE_UNUSABLE', `${path} cannot be locked. ${hint}\n${earlyExit.stderr}`)
  }
  try {
    return await task()
  } finally {
    holder.stdin.end()
    await holder
  }
}
