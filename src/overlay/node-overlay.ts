import { ChildProcess } from 'node:child_process'
import type { FileOverlay } from './file-overlay.ts'
import { interceptFiles } from './node-files.ts'
import { activeOverlay, getBinding, type InterceptedCall, interceptFunction } from './node-interception.ts'

interface SpawnOptions {
  file: string
  args: string[]
  cwd?: string
}

let isIntercepting = false

/** Runs JS so that node:fs, and the processes that it starts, use `overlay`. So does what `action` leaves pending. */
export function runInOverlay<T>(overlay: FileOverlay, action: () => T): T {
  if (!isIntercepting) {
    isIntercepting = true
    interceptFiles()
    interceptChildProcesses()
  }
  return activeOverlay.run(overlay, action)
}

function spawnInOverlay({ overlay, args: [given], callOriginal }: InterceptedCall): unknown {
  const options = given as SpawnOptions
  // The working directory may exist only in the overlay.
  const { file, args } = overlay.wrapCommand(options.file, options.args, options.cwd || undefined)
  return callOriginal([{ ...options, file, args: [file, ...args], cwd: undefined }])
}

function interceptChildProcesses(): void {
  interceptFunction(getBinding('spawn_sync'), 'spawn', (call) => {
    const result = spawnInOverlay(call)
    call.overlay.notifyChange()
    return result
  })
  interceptFunction(ChildProcess.prototype, 'spawn', (call) => {
    ;(call.receiver as ChildProcess).once('exit', () => call.overlay.notifyChange())
    return spawnInOverlay(call)
  })
}
