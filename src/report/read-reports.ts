import { findTruncationReason } from '../checkers/memcheck/diagnose.ts'
import type { ProcessLog } from '../checkers/memcheck/process-log.ts'
import { hasTextPrefix, MAX_LINE_LENGTH, TextLogParser } from '../checkers/memcheck/text-log-parser.ts'
import { XML_START, XmlLogParser } from '../checkers/memcheck/xml-log-parser.ts'
import { MemvetError } from '../errors.ts'
import { readChunks } from './read-chunks.ts'
import { mergeReports, parseReport, type Report } from './report.ts'
import { type LogFilter, ReportBuilder } from './report-builder.ts'

/** A JSON report is parsed as one string. */
const MAX_JSON_CHARACTERS = 256 * 1024 * 1024
/** How much of each end of a log is searched for the reason that Valgrind failed. */
const DIAGNOSIS_WINDOW_CHARACTERS = 16 * 1024

const TRUNCATED_XML_REASON =
  'the log stops before its end. The process was killed, called exec, or could not write its log.'
const TRUNCATED_TEXT_REASON =
  'the log has no ERROR SUMMARY. It is cut short, or the process was killed or called exec, or -q left the summary out: add -s.'
const NO_DESCRIPTOR_LIST =
  'the log has no list of open descriptors. Run Valgrind with --track-fds=yes, without -q, and with a text log if it is older than 3.24.'
const EMPTY_LOG_REASON =
  'is empty. With -q, a clean run cannot be told from one that never began: leave -q out, or add -s.'

/** Reads one Valgrind log file, which may contain text, XML, or text followed by XML. */
class LogFileReader {
  readonly #name: string
  readonly #reportBuilder: ReportBuilder
  readonly #requiresDescriptors: boolean
  readonly #text: TextLogParser
  readonly #xml: XmlLogParser
  #isXml = false
  #isBlank = true
  #processCount = 0
  #isTruncated = false
  #head = ''
  #tail = ''

  constructor(name: string, reportBuilder: ReportBuilder, filter: LogFilter) {
    this.#requiresDescriptors = filter.checksDescriptorsOutsideCases === true
    this.#name = name
    this.#reportBuilder = reportBuilder
    this.#text = new TextLogParser(reportBuilder.createSink((log) => this.#addProcessLog(log, TRUNCATED_TEXT_REASON)))
    this.#xml = new XmlLogParser(reportBuilder.createSink((log) => this.#addProcessLog(log, TRUNCATED_XML_REASON)))
  }

  feed(chunk: string): void {
    const overlap = this.#tail.slice(1 - XML_START.length)
    this.#isBlank &&= chunk.trim() === ''
    this.#head ||= chunk.slice(0, DIAGNOSIS_WINDOW_CHARACTERS)
    this.#tail = (chunk.length < DIAGNOSIS_WINDOW_CHARACTERS ? this.#tail + chunk : chunk).slice(
      -DIAGNOSIS_WINDOW_CHARACTERS,
    )
    if (this.#isXml) this.#xml.parseChunk(chunk)
    else if ((overlap + chunk).includes(XML_START)) {
      this.#isXml = true
      this.#xml.parseChunk(overlap + chunk)
    }
    // A program under Valgrind may print another Valgrind's XML, so the text is read to the end too.
    this.#text.parseChunk(chunk)
  }

  /** Finishes parsing. Returns `'empty'` or an error if the file contains no Valgrind output. */
  end(): 'empty' | MemvetError | undefined {
    this.#text.end()
    this.#xml.end()
    if (this.#isBlank) return 'empty'
    const headAndTail = `${this.#head}\n${this.#tail}`
    if (this.#processCount === 0) {
      const failureReason = findTruncationReason(headAndTail)
      const hint = failureReason
        ? `This log says that Valgrind failed: ${failureReason}`
        : "Give Valgrind's --log-file or --xml-file."
      return new MemvetError(
        'INVALID_REPORT',
        `${this.#name} is neither memvet's JSON nor a log of Valgrind's. ${hint}`,
      )
    }
    if (this.#text.hasDroppedLines)
      this.#reportBuilder.addIncompleteReason(
        `${this.#name}: a line of Valgrind's is over ${MAX_LINE_LENGTH / 1024 / 1024} MiB, and was skipped.`,
      )
    // Such a program exits immediately, and Valgrind's summary reports no errors.
    const startupError = /ASan runtime does not come first|error while loading shared libraries/.exec(headAndTail)?.[0]
    if (startupError)
      this.#reportBuilder.addIncompleteReason(`${this.#name}: a program did not start: "${startupError}".`)
    const failure = this.#isTruncated && !this.#isXml ? findTruncationReason(headAndTail) : undefined
    if (failure)
      this.#reportBuilder.addIncompleteReason(`${this.#name}: this log says that Valgrind failed: ${failure}`)
    return undefined
  }

  #addProcessLog(log: ProcessLog, truncationReason: string): void {
    const source = log.pid === undefined ? this.#name : `${this.#name}, process ${log.pid}`
    this.#processCount++
    this.#reportBuilder.addLog(log, source)
    if (this.#requiresDescriptors && log.hasEnded && !log.listsDescriptors)
      this.#reportBuilder.addIncompleteReason(`${source}: ${NO_DESCRIPTOR_LIST}`)
    if (log.hasEnded) return
    this.#isTruncated = true
    this.#reportBuilder.addIncompleteReason(`${source}: ${truncationReason}`)
  }
}

export function parseXmlReport(xml: string, filter: LogFilter): Report {
  const reportBuilder = new ReportBuilder(filter)
  const reader = new LogFileReader('The XML', reportBuilder, filter)
  reader.feed(xml)
  if (reader.end()) reportBuilder.addIncompleteReason(`The XML: ${TRUNCATED_XML_REASON}`)
  return reportBuilder.buildReport()
}

/** A leading brace is not sufficient: program output, or a suppression that Valgrind prints, may start with one. */
function isJson(start: string): boolean {
  if (!start.trimStart().startsWith('{')) return false
  if (/^\s*\{\s*"version"\s*:\s*\d+\s*,\s*"checker"/.test(start)) return true
  return !hasTextPrefix(start) && !start.includes(XML_START)
}

/** Returns the report if `path` contains memvet's JSON. Any other content is fed to `reader`. */
function readReportFile(path: string, reader: LogFileReader): Report | undefined {
  let json: string | undefined
  let isFirst = true
  for (const chunk of readChunks(path)) {
    if (isFirst && isJson(chunk)) json = ''
    isFirst = false
    if (json === undefined) reader.feed(chunk)
    else json += chunk
    if (json !== undefined && json.length > MAX_JSON_CHARACTERS)
      throw new MemvetError('LIMIT_EXCEEDED', `${path} is JSON of over 256 MiB, which is more than memvet reads.`)
  }
  return json === undefined ? undefined : parseReport(json, path)
}

/** Reads and merges memvet's JSON and Valgrind's XML or text, whichever each file holds. */
export function readReports(paths: string[], filter: LogFilter): Report {
  const reportBuilder = new ReportBuilder(filter)
  const reports: Report[] = []
  let emptyFileCount = 0
  for (const path of paths) {
    const reader = new LogFileReader(path, reportBuilder, filter)
    const report = readReportFile(path, reader)
    const problem = report ? undefined : reader.end()
    if (report) reports.push(report)
    if (problem instanceof MemvetError) throw problem
    if (problem !== 'empty') continue
    // CTest runs Valgrind with -q, so the log of each clean test is empty.
    if (++emptyFileCount === paths.length) throw new MemvetError('INVALID_REPORT', `${path} ${EMPTY_LOG_REASON}`)
    reportBuilder.addIncompleteReason(`${path} ${EMPTY_LOG_REASON}`)
  }
  return mergeReports(reports.length < paths.length ? [...reports, reportBuilder.buildReport()] : reports)
}
