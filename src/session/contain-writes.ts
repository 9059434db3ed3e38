import { debuggerIpcDirectory } from '../debugger-ipc.ts'
import { HostTerminatedError } from '../forkserver/channel.ts'
import { excludedDirectories, runDirectories } from '../overlay/excluded-directories.ts'
import { createEntryError, type FileOverlay } from '../overlay/file-overlay.ts'
import type { Host } from './host.ts'

/**
 * Moves a forked `host` into `overlay`, irreversibly. The host must have one thread, and be in no overlay yet. Returns
 * whether it had any file open or mapped. If not, `mayInheritFiles` can be false for further forks of the same state.
 */
export function containWrites(host: Host, runDirectory: string, overlay: FileOverlay, mayInheritFiles = true): boolean {
  runDirectories.add(runDirectory)
  const directories = [runDirectory, ...excludedDirectories, ...(debuggerIpcDirectory ? [debuggerIpcDirectory] : [])]
  const { errorNumber, hasInheritedFiles } = host.client.enterOverlay({
    serverDirectory: overlay.server.directory,
    serverPid: overlay.server.pid,
    overlayId: overlay.id,
    mayInheritFiles,
    excludedDirectories: Buffer.from(directories.map((directory) => `${directory}\0`).join('')),
  })
  if (errorNumber !== 0) {
    const reason = overlay.findUnsupportedReason()
    throw reason ? overlay.rejectOperation(reason) : createEntryError(errorNumber)
  }
  overlay.changeListeners.push(() => synchronizeDescriptors(host))
  return hasInheritedFiles
}

/** Warms up Valgrind's translation of the code behind `containWrites`, in a host that will be forked often. */
export function warmUpContainment(host: Host): void {
  host.client.enterOverlay({
    serverDirectory: '',
    serverPid: 0,
    overlayId: 0,
    mayInheritFiles: false,
    excludedDirectories: Buffer.from('\0'),
  })
}

function synchronizeDescriptors(host: Host): void {
  try {
    if (!host.isClosed && host.descriptors?.areAnyOpen()) host.client.synchronizeOverlay({})
  } catch (error) {
    // The host's next request reports it.
    if (!(error instanceof HostTerminatedError)) throw error
  }
}
