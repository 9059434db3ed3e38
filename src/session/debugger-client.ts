import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { CHECKERS } from '../checkers/descriptors.ts'
import { sleepSync } from '../clock.ts'
import { writeIpcMessage } from '../debugger-ipc.ts'
import { type Finding, isError } from '../findings/finding.ts'
import type { Suppression } from '../findings/suppressions.ts'
import { createOptionError, type Settings } from '../options.ts'
import { getProcessGroup } from '../system/process-table.ts'
import type { Host } from './host.ts'

export interface LibraryMessage {
  suppressions: Suppression[]
  timeout: number
}

export interface CallMessage {
  pid: number
  name?: string
}

const POLL_INTERVAL_MS = 50

/** One library's side of `--gdb`. This module is loaded only with that flag. */
export class DebuggerClient {
  readonly #directory: string
  readonly #library: LibraryMessage
  readonly #groups = new WeakMap<Host, number>()

  constructor(directory: string, { checker, timeout }: Settings, suppressions: Suppression[]) {
    if (!CHECKERS[checker].supportsGdb) {
      throw createOptionError(
        `gdb is attached through Valgrind, so it needs the checker 'memcheck', and this library has '${checker}'. Use --checker memcheck, or checker: 'memcheck'.`,
      )
    }
    this.#directory = directory
    this.#library = { suppressions, timeout }
  }

  /** A suppression may name the function that JS called, which a tail call leaves out of the stack. */
  announceOperation(host: Host, name: string | undefined): void {
    const group = this.#groups.get(host) ?? this.#registerHost(host)
    writeIpcMessage(this.#directory, `call.${group}`, { pid: host.pid, name } satisfies CallMessage)
  }

  /** Reports a finding that only memvet detects, such as a leak, and keeps the host unchanged until gdb resumes it. */
  pauseOnFinding(host: Host, findings: Finding[]): void {
    const finding = findings.find(isError)
    if (!finding || host.isClosed) return
    writeIpcMessage(this.#directory, `finding.${host.pid}`, finding)
    while (this.#hasFile('') && !this.#hasFile('continued') && !this.#hasFile('closed')) sleepSync(POLL_INTERVAL_MS)
  }

  #hasFile(fileName: string): boolean {
    return existsSync(join(this.#directory, fileName))
  }

  #registerHost(host: Host): number {
    const group = getProcessGroup(host.pid)
    this.#groups.set(host, group)
    writeIpcMessage(this.#directory, `library.${group}`, this.#library)
    // Not a command-line flag, since the supervisor would stop too, after it has become unreachable for gdb.
    host.client.command({ text: 'v.clo --vgdb-stop-at=exit' })
    return group
  }
}
