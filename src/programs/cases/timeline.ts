import { dirname } from 'node:path'
import { parseDescriptorNumber, readErrorCounts } from '../../checkers/memcheck/host-xml.ts'
import { isReportedLeak, readFatalSignal } from '../../checkers/memcheck/process-log.ts'
import { isLeakRecord, readErrorText, readStack } from '../../checkers/memcheck/records.ts'
import { findChild, getChildText, type XmlElement } from '../../checkers/memcheck/xml.ts'
import { isSystemFrame } from '../../findings/frames.ts'
import type { RawFinding, RawFrame } from '../../findings/raw-finding.ts'
import { estimateFindingSize, type ReportSizeLimit } from '../../findings/report-size-limit.ts'
import type { LogFilter } from '../../report/report-builder.ts'
import { isPreloadFrame } from '../helper-binaries.ts'
import type { ProcessImage } from '../run-directory.ts'
import { type AttributionScope, CaseFunctionIndex, isCase, type ObservedCase } from './attribution-scope.ts'
import { LeakAttributor, type LossRecord, readLossRecord } from './leak-attributor.ts'
import { type CaseBoundary, type CaseMarker, parseMarker } from './markers.ts'
import type { ErrorCountDump, MonitorCommandOutput } from './monitor-output.ts'
import { type DescribedErrors, RepeatAttributor } from './repeat-attributor.ts'

/** What the processes of one image have in common. */
export interface ImageContext {
  image: ProcessImage
  monitorOutput: MonitorCommandOutput
  describedErrors: DescribedErrors
  sizeLimit: ReportSizeLimit
  filter: LogFilter
  /** The timelines that have been read so far, by pid. */
  timelines: Map<number, ProcessTimeline>
}

/** libc keeps these functions' descriptors in its own globals, which are not searched. */
const LIBC_DESCRIPTOR_OWNER = /syslog|openlog|(ut|utx|pw|gr|sp|serv|proto|host|net)ent|(get|put)utx?(line|id)/

/** One process's log, divided among its cases. */
export class ProcessTimeline {
  readonly pid: number
  readonly program: string
  readonly cases: ObservedCase[] = []
  readonly outsideCases: AttributionScope = { findings: [] }
  /** The cases that the framework announced, until it reports that their group has finished. */
  plannedCases: string[] = []
  /** Absent if a raw system call or posix_spawn created the process, since neither runs a fork handler. */
  startEvent: { time: number; ancestors: number[] } | undefined
  /** The signal that terminated the process. */
  signal: { name: string; stack: RawFrame[] } | undefined
  crash: RawFinding | undefined
  /** Valgrind logged FINISHED: the process was not replaced by an exec, and its log is not truncated. */
  isFinished = false

  readonly #context: ImageContext
  readonly #repeatAttributor: RepeatAttributor
  readonly #leakAttributor = new LeakAttributor(this.outsideCases)
  readonly #descriptors = new Map<number, { target: string; owner: AttributionScope; stack?: RawFrame[] }>()
  readonly #objects: { base: number; path: string }[] = []
  /** The loss records since the last boundary. */
  #lossRecords: LossRecord[] = []
  #parent: ProcessTimeline | undefined
  #hasInherited = false
  #isDumpMissing = false
  /** The process is a fork in which a framework ran its parent's case. */
  #ranCase = false

  constructor(pid: number, context: ImageContext) {
    this.pid = pid
    this.program = context.image.program
    this.#context = context
    this.#repeatAttributor = new RepeatAttributor(context.describedErrors, (rawFinding, owner) =>
      this.#addFinding(rawFinding, owner),
    )
  }

  get openCase(): ObservedCase | undefined {
    const last = this.cases.at(-1)
    return last?.end ? undefined : last
  }

  /** Whether every error that Valgrind counted has been attributed to a scope. */
  get areAllErrorsAttributed(): boolean {
    return !this.#isDumpMissing && !this.#repeatAttributor.hasUndescribedError
  }

  get #currentOwner(): AttributionScope {
    return this.openCase ?? this.outsideCases
  }

  consumeRecord(record: XmlElement): void {
    if (record.name === 'error') this.#handleError(record)
    else if (record.name === 'clientmsg') this.#handleMarker(parseMarker(record))
    else if (record.name === 'fatal_signal') {
      const { name, stack, crash } = readFatalSignal(record)
      this.signal = { name, stack }
      this.crash = crash
    } else if (record.name === 'errorcounts' && this.startEvent)
      this.#repeatAttributor.updateAtExit(readErrorCounts(record), this.#currentOwner)
    else if (record.name === 'ppid') this.#parent = this.#context.timelines.get(Number(record.text))
    else if (record.name === 'status' && getChildText(record, 'state') === 'FINISHED') {
      this.isFinished = true
      this.#attributeLossRecords(this.#currentOwner)
    }
  }

  /** Adds the leaks, once the whole log has been consumed. A process that was killed never ran its clean-up. */
  finishAttribution(isComplete: boolean): void {
    const hasExited = isComplete && this.isFinished && !this.signal
    const { leakKinds } = this.#context.filter
    this.#repeatAttributor.closeIntervals()
    if (hasExited)
      this.#leakAttributor.updateAtExit(this.#lossRecords, this.#currentOwner, leakKinds.includes('reachable'))
    const caseFunctions = new CaseFunctionIndex([...((!this.startEvent && this.#parent?.cases) || []), ...this.cases])
    for (const [owner, leak] of this.#leakAttributor.listFindings()) {
      // Before exit, a fixture's blocks are legitimately reachable, and an interior pointer may still free its block.
      const isFinal = hasExited || (leak.leakKind !== 'reachable' && leakKinds.some((kind) => kind === leak.leakKind))
      if (isFinal && isReportedLeak(leak, leakKinds))
        this.#addFinding(leak, this.#correctOwner(owner, leak, caseFunctions))
    }
    if (hasExited && leakKinds.includes('descriptor')) this.#reportLeakedDescriptors()
  }

  /** A case function in the allocation stack overrides the `owner` that was inferred from the leak checks. */
  #correctOwner(owner: AttributionScope, { stack }: RawFinding, caseFunctions: CaseFunctionIndex): AttributionScope {
    const allocatingCase = caseFunctions.findCaseFrame(stack)?.testCase
    if (!isCase(owner)) return allocatingCase ?? owner
    if (allocatingCase)
      return owner.name === allocatingCase.name || owner.begin.time < allocatingCase.begin.time ? owner : allocatingCase
    // A named case that exits by longjmp stays open while main continues.
    const isAllocatedByMain = stack.some((frame) => frame.function === 'main') && !stack.some(isPreloadFrame)
    return owner.framework === 'named' && isAllocatedByMain ? this.outsideCases : owner
  }

  #addFinding(rawFinding: RawFinding, owner: AttributionScope): void {
    if (this.#context.sizeLimit.tryReserve(estimateFindingSize(rawFinding))) owner.findings.push(rawFinding)
  }

  #handleError(error: XmlElement): void {
    if (isLeakRecord(error)) this.#lossRecords.push(readLossRecord(error))
    else if (getChildText(error, 'kind') === 'FdNotClosed') {
      const descriptor = this.#descriptors.get(parseDescriptorNumber(readErrorText(error)))
      if (descriptor) descriptor.stack = readStack(findChild(error, 'stack'))
    } else if (!this.#context.sizeLimit.isExceeded) this.#repeatAttributor.addError(error, this.#currentOwner)
  }

  #handleMarker(marker: CaseMarker | undefined): void {
    if (!marker) return
    if (marker.event === 'plan') this.plannedCases.push(marker.name)
    else if (marker.event === 'planned') this.plannedCases = []
    else if (marker.event === 'object') this.#objects.push(marker)
    else if (marker.event === 'closed' || marker.event === 'held') this.#descriptors.delete(marker.descriptor)
    else if (marker.event !== 'opened') this.#handleBoundary(marker)
    else if (this.startEvent)
      this.#descriptors.set(marker.descriptor, { target: marker.target, owner: this.#currentOwner })
  }

  #handleBoundary(boundary: CaseBoundary): void {
    const { openCase } = this
    const current = this.#currentOwner
    const dump = this.#getErrorCountDump(boundary.dumpNumber)
    if (boundary.event === 'begin')
      this.cases.push({ name: boundary.name, framework: boundary.framework, begin: boundary, findings: [] })
    else if (boundary.event === 'exit') this.#ranCase = boundary.ranCase
    else if (boundary.event !== 'end') this.startEvent = boundary
    else if (openCase) Object.assign(openCase, { end: boundary, verdict: boundary.verdict })
    if (boundary.event === 'fork') {
      this.#repeatAttributor.inheritCounts(boundary.errorCount, dump)
      this.#leakAttributor.inheritBlocks(this.#lossRecords.splice(0))
    } else {
      this.#repeatAttributor.updateAtBoundary(boundary.errorCount, dump, current)
      this.#attributeLossRecords(current)
    }
  }

  #getErrorCountDump(dumpNumber: number): ErrorCountDump {
    const dump = dumpNumber === 0 ? {} : this.#context.monitorOutput.getErrorCountDump(this.pid, dumpNumber)
    if (!dump) this.#isDumpMissing = true
    return dump ?? {}
  }

  #attributeLossRecords(current: AttributionScope): void {
    // With no leak check at the fork, all of the parent's leaks are treated as inherited.
    if (!this.startEvent && !this.#hasInherited && this.#parent)
      this.#leakAttributor.inheritBlocks(this.#parent.#leakAttributor.listRecords())
    this.#hasInherited = true
    if (this.#lossRecords.length > 0) this.#leakAttributor.updateAtBoundary(this.#lossRecords.splice(0), current)
  }

  #addObjectPaths(stack: RawFrame[]): RawFrame[] {
    const objectsByDescendingBase = this.#objects.toSorted((a, b) => b.base - a.base)
    return stack.map((frame) => {
      const object = objectsByDescendingBase.find(({ base }) => base <= Number(frame.address))
      return { ...frame, object: frame.object ?? (object?.path || this.program) }
    })
  }

  /** A program may leave its descriptors open at exit, so by default only those that a case opened are reported. */
  #reportLeakedDescriptors(): void {
    const { monitorOutput, image, filter } = this.#context
    const checksOutside = this.#ranCase || filter.checksDescriptorsOutsideCases
    const stacks = this.#descriptors.size > 0 ? monitorOutput.getDescriptorStacks(this.pid) : undefined
    for (const [descriptor, { target, owner, stack }] of this.#descriptors) {
      const isValgrindLog = dirname(target) === dirname(image.textLog)
      if (isValgrindLog || (owner === this.outsideCases && !checksOutside)) continue
      const what = `descriptor ${descriptor} was left open on ${target}`
      const openStack = stack ?? this.#addObjectPaths(stacks?.get(descriptor) ?? [])
      if (openStack.some((frame) => isSystemFrame(frame) && LIBC_DESCRIPTOR_OWNER.test(frame.function ?? ''))) continue
      this.#addFinding({ kind: 'fd-leak', what, stack: openStack, related: [], rule: 'Memvet:FdLeak' }, owner)
    }
  }
}
