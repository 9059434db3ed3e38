import { existsSync } from 'node:fs'
import { parseDescriptorNumber } from '../../checkers/memcheck/host-xml.ts'
import { parseMonitorOutput } from '../../checkers/memcheck/monitor-output.ts'
import { getParagraphKey, parseErrorTotals } from '../../checkers/memcheck/repeated-errors.ts'
import type { RawFrame } from '../../findings/raw-finding.ts'
import { readChunks } from '../../report/read-chunks.ts'

function* readLines(path: string): Generator<string> {
  let partialLine = ''
  for (const chunk of existsSync(path) ? readChunks(path) : []) {
    const lines = (partialLine + chunk).split('\n')
    partialLine = lines.pop() ?? ''
    yield* lines
  }
}

/** Either each error's occurrence count, by its key, or only the key of the last error. */
export interface ErrorCountDump {
  totals?: Map<string, number>
  lastKey?: string
}

function parseErrorCountDump(dumpKind: string | undefined, text: string): ErrorCountDump {
  if (dumpKind === 'all') return { totals: parseErrorTotals(text) }
  const lastError = parseMonitorOutput(text).find(({ stack }) => stack.length > 0)
  return { lastKey: lastError && getParagraphKey(lastError) }
}

/** The output of the monitor commands that worker/cases.c sends, from the text log that an image's forks share. */
export class MonitorCommandOutput {
  /** Keyed by pid and dump number. */
  readonly #dumps = new Map<string, ErrorCountDump>()
  /** The lines that each process wrote after its last dump. */
  readonly #pendingLinesByPid = new Map<string, string[]>()

  constructor(textLog: string) {
    for (const line of readLines(textLog)) {
      const [, writerPid] = /^==(\d+)==/.exec(line) ?? []
      const [, dumpKind, pid, dumpNumber] = /memvet-(all|last)-(\d+)-(\d+)$/.exec(line) ?? []
      if (pid)
        this.#dumps.set(
          `${pid} ${dumpNumber}`,
          parseErrorCountDump(dumpKind, this.#getPendingLines(pid).splice(0).join('\n')),
        )
      else if (writerPid) this.#getPendingLines(writerPid).push(line)
    }
  }

  getErrorCountDump(pid: number, dumpNumber: number): ErrorCountDump | undefined {
    return this.#dumps.get(`${pid} ${dumpNumber}`)
  }

  /** The stack that opened each descriptor that was open at exit. From 3.23, Valgrind writes it in the XML instead. */
  getDescriptorStacks(pid: number): Map<number, RawFrame[]> {
    const paragraphs = parseMonitorOutput(this.#getPendingLines(String(pid)).join('\n')).filter(
      ({ stack }) => stack.length > 0,
    )
    return new Map(paragraphs.map(({ heading, stack }) => [parseDescriptorNumber(heading.at(-1) ?? ''), stack]))
  }

  #getPendingLines(pid: string): string[] {
    const lines = this.#pendingLinesByPid.get(pid) ?? []
    this.#pendingLinesByPid.set(pid, lines)
    return lines
  }
}
