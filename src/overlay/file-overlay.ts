import { existsSync, readFileSync } from 'node:fs'
import { getSystemErrorName } from 'node:util'
import { MemvetError } from '../errors.ts'
import { buildOverlayExec } from './builds.ts'
import { OverlayServer } from './server.ts'

let lastId = 0

/** A copy-on-write view of the file system, shared by the processes that enter it. worker/overlay.h describes it. */
export class FileOverlay {
  readonly id: number = ++lastId
  readonly server: OverlayServer = OverlayServer.acquire()
  /** Called when JS, or a process that it started, may have changed a file. */
  readonly changeListeners: (() => void)[] = []
  /** Called by `close`. */
  readonly closeListeners: (() => void)[] = []
  readonly #directory = `${this.server.directory}/overlay-${this.id}`
  #unsupportedReason: string | undefined

  /** Whether any file in the overlay differs from the real one. */
  get isChanged(): boolean {
    return existsSync(this.#directory)
  }

  /** Why an operation was blocked, if one was. Whatever followed it is then not what a real run would do. */
  findUnsupportedReason(): string | undefined {
    const path = `${this.#directory}.unsupported`
    if (existsSync(path)) return readFileSync(path, 'utf8') || `${this.server.directory} has no free disk space`
    return this.server.isAlive ? this.#unsupportedReason : "the file overlay's server exited"
  }

  notifyChange(): void {
    for (const listener of this.changeListeners) listener()
  }

  /** Records that an operation of JS was blocked, and returns the error to throw from it. */
  rejectOperation(reason: string): MemvetError {
    this.#unsupportedReason ??= reason
    return new MemvetError('NOT_CHECKED', `${reason}.`)
  }

  /** The command that runs `file` in this overlay. `argv` starts with the program's own name. */
  wrapCommand(file: string, argv: readonly string[], cwd = '.'): { file: string; args: string[] } {
    const { directory, pid } = this.server
    return { file: buildOverlayExec(), args: [directory, String(pid), String(this.id), cwd, file, ...argv] }
  }

  /** With `applies`, the real files get its changes, unless that would lose something: see worker/overlay-apply.c. */
  close(applies = false): void {
    this.changeListeners.length = 0
    for (const listener of this.closeListeners.splice(0)) listener()
    if (!this.isChanged) return
    if (!applies) {
      this.server.removeOverlay(this.id)
      return
    }
    const errorNumber = this.server.applyOverlay(this.id)
    if (errorNumber === 0) return
    throw new MemvetError(
      'CHECKER_FAILED',
      `The files that the body writes could not all be saved (${getSystemErrorName(-errorNumber)}). Check that their directories are writable and have free disk space.`,
    )
  }
}

/** `errorNumber` is the errno from `memvet_enter_overlay`. */
export function createEntryError(errorNumber: number): MemvetError {
  return new MemvetError(
    'UNSUPPORTED',
    `File writes cannot be contained (${getSystemErrorName(-errorNumber)}), so the calls were not made. That needs Linux 5.9 or later with seccomp user notification. Run outside any emulator, or sandbox that already uses it.`,
  )
}
