import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, realpathSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { findValgrind } from '../checkers/memcheck/valgrind.ts'
import { MemvetError } from '../errors.ts'
import { findProgram } from '../system/find-program.ts'
import { O_RDONLY, O_RDWR, openFifo } from '../system/system-calls.ts'
import { listMatchingNames } from './ipc-messages.ts'

const RSP_PACKET = /\$([^#]*)#[\da-f]{2}/g
const RUN_LENGTH_BIAS = 29

/** vgdb must be from the same release as Valgrind, so Valgrind's directory is searched before PATH. */
export function findVgdb(): string {
  const path = findProgram(join(dirname(realpathSync(findValgrind())), 'vgdb')) ?? findProgram('vgdb')
  if (path) return path
  throw new MemvetError(
    'DEBUGGER_NOT_FOUND',
    "vgdb, which connects gdb to Valgrind, was not found in Valgrind's directory or on PATH. Install it (Fedora: sudo dnf install valgrind-gdb).",
  )
}

/** The two FIFOs of one process's gdbserver. A stopped process resumes when their last client closes them. */
export class GdbserverConnection {
  readonly pid: number
  readonly prefix: string
  readonly #descriptors: number[]

  /** Returns `undefined` if the process has not created the FIFOs yet, or has terminated. */
  static open(directory: string, pid: number): GdbserverConnection | undefined {
    const names = listMatchingNames(directory, new RegExp(`^vgdb-(from-vgdb-to|to-vgdb-from)-${pid}-`))
    if (names.length < 2) return undefined
    const descriptors: number[] = []
    try {
      // Valgrind must be the only writer of the reply FIFO, or vgdb would not see EOF when Valgrind terminates.
      for (const name of names)
        descriptors.push(openFifo(join(directory, name), name.startsWith('vgdb-to-') ? O_RDONLY : O_RDWR))
      return new GdbserverConnection(join(directory, 'vgdb'), pid, descriptors)
    } catch {
      for (const descriptor of descriptors) closeSync(descriptor)
      return undefined
    }
  }

  private constructor(prefix: string, pid: number, descriptors: number[]) {
    this.prefix = prefix
    this.pid = pid
    this.#descriptors = descriptors
  }

  /**
   * Runs a monitor command as gdb would, and returns its output. vgdb can run a command by itself, but doing so
   * disables the protocol's acknowledgements, and then gdb cannot attach.
   */
  async runMonitorCommand(vgdb: string, command: string): Promise<string> {
    const vgdbProcess = spawn(vgdb, [`--vgdb-prefix=${this.prefix}`, `--pid=${this.pid}`], {
      stdio: ['pipe', 'pipe', 'ignore'],
    })
    const output: Buffer[] = []
    let pendingInput = ''
    vgdbProcess.stdin.on('error', () => {})
    vgdbProcess.stdout.on('data', (chunk: Buffer) => {
      pendingInput += chunk.toString('latin1')
      for (const [packet, encodedBody = ''] of pendingInput.matchAll(RSP_PACKET)) {
        pendingInput = pendingInput.slice(pendingInput.indexOf(packet) + packet.length)
        const body = decodeRunLengths(encodedBody)
        const isOutput = /^O[\da-f]+$/.test(body)
        if (isOutput) output.push(Buffer.from(body.slice(1), 'hex'))
        vgdbProcess.stdin.write('+')
        if (!isOutput) vgdbProcess.stdin.end()
      }
    })
    vgdbProcess.stdin.write(toPacket(`qRcmd,${Buffer.from(command).toString('hex')}`))
    await once(vgdbProcess, 'close')
    return Buffer.concat(output).toString()
  }

  close(): void {
    for (const descriptor of this.#descriptors.splice(0)) closeSync(descriptor)
  }
}

/** GDB's remote protocol encodes a run as one character, a `*`, and a character whose code gives the repeat count. */
function decodeRunLengths(body: string): string {
  return body.replace(/(.)\*(.)/g, (_, character: string, length: string) =>
    character.repeat(1 + length.charCodeAt(0) - RUN_LENGTH_BIAS),
  )
}

function toPacket(body: string): string {
  const checksum = Buffer.from(body).reduce((sum, byte) => sum + byte, 0) % 256
  return `$${body}#${checksum.toString(16).padStart(2, '0')}`
}
