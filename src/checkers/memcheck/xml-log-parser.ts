import { type LeakState, type LogSink, ProcessLog } from './process-log.ts'
import { isLeakRecord } from './records.ts'
import { findChild, getChildText, parseFragment, type XmlElement } from './xml.ts'
import { MAX_RECORD_CHARACTERS, type XmlFragment, XmlSplitter } from './xml-splitter.ts'

export const XML_START = '<valgrindoutput>'

const RECORD_NAMES = [
  'valgrindoutput',
  'protocolversion',
  'protocoltool',
  'pid',
  'ppid',
  'args',
  'status',
  'error',
  'fatal_signal',
  'clientmsg',
  'errorcounts',
  'leak_summary',
]
const LEAK_TOTAL_ELEMENTS: Record<LeakState, string> = {
  definite: 'definitely_lost',
  possible: 'possibly_lost',
  reachable: 'still_reachable',
}
/** In earlier versions of the protocol, open descriptors go to the text log. */
const MIN_DESCRIPTOR_PROTOCOL_VERSION = 5
const DAMAGED_LOG_REASON =
  'Part of the log is damaged or missing. Give each process a file of its own, with %p in its name.'
const OVERSIZE_RECORD_REASON = `An error takes more than ${MAX_RECORD_CHARACTERS / 1024 / 1024} MiB of the log, and only its beginning was read.`

/** Incrementally parses the XML logs of standalone programs that ran under Valgrind. */
export class XmlLogParser {
  readonly #sink: LogSink
  readonly #onRecord: ((record: XmlElement) => void) | undefined
  readonly #splitter = new XmlSplitter(RECORD_NAMES)
  #log: ProcessLog | undefined
  #isFinished = false
  #protocolVersion = 0

  /** `onRecord` is called for each complete record, in order. */
  constructor(sink: LogSink, onRecord?: (record: XmlElement) => void) {
    this.#sink = sink
    this.#onRecord = onRecord
  }

  parseChunk(text: string): void {
    for (const fragment of this.#splitter.splitChunk(text)) this.#handleFragment(fragment)
  }

  end(): void {
    for (const fragment of this.#splitter.end()) this.#handleFragment(fragment, true)
    this.#log?.close()
    this.#log = undefined
  }

  #handleFragment(fragment: XmlFragment, isLast = false): void {
    // The root element is never complete: its first child truncates it, so its end tag is unmatched.
    if (fragment.name === 'valgrindoutput' && fragment.state !== 'unmatched') {
      this.#log?.close()
      this.#log = new ProcessLog(this.#sink)
      this.#isFinished = false
      return
    }
    const log = this.#log
    if (!log) return
    log.hasEnded = fragment.name === 'valgrindoutput' && this.#isFinished
    if (fragment.name === 'valgrindoutput') return
    if (fragment.state === 'unmatched') {
      log.incompleteReasons.add(DAMAGED_LOG_REASON)
      return
    }
    const { element, isWellFormed } = parseFragment(fragment)
    const isError = fragment.name === 'error'
    if (isError && fragment.state === 'oversize') log.incompleteReasons.add(OVERSIZE_RECORD_REASON)
    else if (!isLast && (fragment.state === 'truncated' || (isError && !isWellFormed)))
      log.incompleteReasons.add(DAMAGED_LOG_REASON)
    if (fragment.name === 'errorcounts')
      log.totalErrorCount = Math.max(log.totalErrorCount, fragment.text.split('<pair>').length - 1)
    else this.#handleRecord(element, log)
    if (fragment.state === 'complete') this.#onRecord?.(element)
  }

  #handleRecord(record: XmlElement, log: ProcessLog): void {
    switch (record.name) {
      case 'protocoltool':
        log.tool = /^[\w-]+/.exec(record.text.trim())?.[0] ?? log.tool
        break
      case 'protocolversion':
        this.#protocolVersion = Number(record.text)
        break
      case 'args':
        log.listsDescriptors = this.#protocolVersion >= MIN_DESCRIPTOR_PROTOCOL_VERSION && tracksDescriptors(record)
        break
      case 'pid':
        log.pid = Number(record.text)
        break
      case 'ppid':
        log.parentPid = Number(record.text)
        break
      case 'status':
        this.#isFinished = getChildText(record, 'state') === 'FINISHED'
        if (this.#isFinished) log.beginFinalLeakCheck()
        break
      case 'leak_summary':
        readLeakTotals(record, log)
        break
      case 'error':
        // <errorcounts> excludes leaks.
        if (!isLeakRecord(record)) log.describedErrorCount++
        log.addRecord(record)
        break
      case 'fatal_signal':
        log.addRecord(record)
    }
  }
}

function tracksDescriptors(args: XmlElement): boolean {
  const flag = findChild(args, 'vargv')?.children.findLast(({ text }) => text.startsWith('--track-fds='))
  return /=(yes|all)$/.test(flag?.text ?? '')
}

function readLeakTotals(summary: XmlElement, log: ProcessLog): void {
  for (const [state, name] of Object.entries(LEAK_TOTAL_ELEMENTS)) {
    const readAmount = (unit: string): number =>
      Number.parseInt(getChildText(findChild(summary, name), unit)?.replaceAll(',', '') ?? '', 10) || 0
    log.setLeakTotal(state as LeakState, { bytes: readAmount('bytes'), blocks: readAmount('blocks') })
  }
}
