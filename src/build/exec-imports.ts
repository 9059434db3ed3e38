import { canLoadMatchingObject } from './exit-handlers.ts'
import type { BuiltLibrary } from './library.ts'

/** Functions that start a program or can reach one that does. Unanchored, since string tables merge suffixes. */
const EXEC_IMPORT = /(exec(l[ep]?|v(e|p|pe|eat)?)|posix_spawnp?|system|popen|wordexp|syscall|dlm?open|dlv?sym)\0/

/** False only if the library cannot start a program through libc. Most cannot, and need no exec interposer. */
export function canStartPrograms(built: BuiltLibrary): boolean {
  return canLoadMatchingObject(built, (file) => {
    const names = file.findSection('.dynstr')
    return !names || EXEC_IMPORT.test(file.readSection(names).toString('latin1'))
  })
}
