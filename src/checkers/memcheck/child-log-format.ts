import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import type { RawFinding } from '../../findings/raw-finding.ts'
import type { ChildLogFormat, ChildLogParser } from '../child-logs.ts'
import { createCrashFinding, isFaultSignal } from '../termination-findings.ts'
import { HostXmlLog } from './host-xml.ts'
import { type RepeatedErrorCounter, toRawFindings } from './repeated-errors.ts'

/** Each child has its own XML file. `errorCounter` has the host's errors, which a child counts but does not log. */
export function createChildLogFormat(
  logDirectory: string,
  hostPid: number,
  errorCounter: RepeatedErrorCounter,
): ChildLogFormat {
  const foreignLogNames = new Set<string>()
  return {
    findWriterPid(fileName, knownPids) {
      const pid = Number(/^xml\.(\d+)\./.exec(fileName)?.[1])
      if (!pid || foreignLogNames.has(fileName)) return undefined
      if (knownPids.has(pid)) return pid
      const { host, parent } = readAncestorPids(join(logDirectory, fileName))
      // A child of vfork or clone does not log its host's pid.
      if (host === hostPid || (!host && knownPids.has(parent))) return pid
      if (host) foreignLogNames.add(fileName)
      return undefined
    },
    createParser: () => new MemcheckChildLogParser(errorCounter),
  }
}

function readAncestorPids(path: string): { host: number; parent: number } {
  try {
    const xml = readFileSync(path, 'latin1')
    return { host: Number(/memvet child (\d+)/.exec(xml)?.[1]), parent: Number(/<ppid>(\d+)</.exec(xml)?.[1]) }
  } catch {
    // Another client has just unlinked its own log.
    return { host: Number.NaN, parent: Number.NaN }
  }
}

/** Ignores leaks: the blocks and descriptors that remain at a child's exit belong to its parent. */
class MemcheckChildLogParser implements ChildLogParser {
  readonly #xmlLog = new HostXmlLog()
  readonly #errorCounter: RepeatedErrorCounter
  /** Error ids that Valgrind assigned in the child. The host may use the same ids for other errors. */
  readonly #ownErrorIds = new Set<string | undefined>()
  #hasErrors = false
  #hasReadFinalCounts = false

  constructor(errorCounter: RepeatedErrorCounter) {
    this.#errorCounter = errorCounter
  }

  get hasErrors(): boolean {
    return this.#hasErrors
  }

  parseChunk(text: string): RawFinding[] {
    const xml = this.#xmlLog
    xml.parseChunk(text)
    if (xml.takeMarkerStack('child-errors')) this.#hasErrors = true
    const newErrors = xml.takeErrors()
    for (const { identity } of newErrors) this.#ownErrorIds.add(identity?.unique)
    const repeatedErrors = this.#hasReadFinalCounts ? [] : this.#errorCounter.findRepeatsInFinalCounts(xml.finalCounts)
    this.#hasReadFinalCounts = xml.finalCounts.size > 0
    const rawFindings = toRawFindings(
      newErrors,
      repeatedErrors.filter(({ identity }) => !this.#ownErrorIds.has(identity?.unique)),
    )
    const fatalSignal = xml.takeFatalSignal()
    return fatalSignal && isFaultSignal(fatalSignal.signal)
      ? [...rawFindings, createCrashFinding(fatalSignal.signal, fatalSignal.stack)]
      : rawFindings
  }
}
