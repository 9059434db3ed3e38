import { readFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { ElfFile, SECTION_TYPE } from '../../binary/elf.ts'
import { truncateOutput } from '../../build/compile-error.ts'
import type { BuiltLibrary } from '../../build/library.ts'
import { getCodeFiles } from '../../build/library-search.ts'
import { getMonotonicTime, sleepSync } from '../../clock.ts'
import { MemvetError } from '../../errors.ts'
import {
  addSites,
  diffHeapSnapshots,
  type HeapSite,
  type HeapSnapshot,
  type RawFinding,
  type RawFrame,
} from '../../findings/raw-finding.ts'
import type { HostTermination } from '../../forkserver/channel.ts'
import { CENSUS } from '../../forkserver/protocol.ts'
import { isBusy } from '../../system/process-table.ts'
import { formatCount } from '../../text.ts'
import type { CheckerLimitation, HostConnection, Monitor } from '../checker.ts'
import { ChildLogs } from '../child-logs.ts'
import { createIncompleteLogError, LogFile } from '../log-file.ts'
import { readMappings } from '../mappings.ts'
import { assertNoHostFailure, createCrashFinding, createTerminationFinding } from '../termination-findings.ts'
import { AsanChildLogParser, AsanLog } from './host-log.ts'
import { groupLostBlocks, type LostBlock, parseLiveSites, parseLostBlocks } from './leaks.ts'
import { resolveCodeLocation } from './log-sections.ts'
import { symbolize } from './symbolizer.ts'

/** An error is counted before it is logged, so wait this long for another thread's report. */
const REPORT_WRITE_TIMEOUT_MS = 2000
/** LeakSanitizer lists no more sites than this in one check. */
const MAX_LISTED_SITE_COUNT = 5000
const SYSTEM_LIBRARY = /^(\/usr(\/local)?)?\/lib(64)?\//

/** An installed library that defines none of `declaredSymbols` is, like libc, not under test. */
function isSystemDependency(path: string, declaredSymbols: Set<string | undefined>): boolean {
  if (!SYSTEM_LIBRARY.test(path)) return false
  const file = ElfFile.open(path)
  // An archive's index lists its symbols as NUL-terminated strings.
  if (!file)
    return !readFileSync(path, 'latin1')
      .split('\0')
      .some((name) => declaredSymbols.has(name))
  return !file
    .readSymbolTable(SECTION_TYPE.SHT_DYNSYM)
    .symbols.some(({ name, isDefined }) => isDefined && declaredSymbols.has(name))
}

export class AsanMonitor implements Monitor {
  readonly childLogs: ChildLogs
  readonly #logDirectory: string
  readonly #connection: HostConnection
  readonly #logFile: LogFile
  readonly #log: AsanLog
  /** The text logged since the last leak check began. */
  #textSinceLeakCheck = ''
  #lostSnapshot: HeapSnapshot
  /** The lost blocks as the heap profile lists them: as live blocks, each at its own allocation site. */
  #lostAsLiveSnapshot: HeapSnapshot

  constructor(logDirectory: string, connection: HostConnection, parent?: AsanMonitor) {
    this.#logDirectory = logDirectory
    this.#connection = connection
    this.#logFile = new LogFile(join(logDirectory, `log.${connection.pid}.${connection.pid}`))
    this.#log = new AsanLog(parent ? parent.#log : undefined)
    this.#lostSnapshot = parent ? parent.#lostSnapshot : new Map()
    this.#lostAsLiveSnapshot = parent ? parent.#lostAsLiveSnapshot : new Map()
    this.childLogs = new ChildLogs(logDirectory, connection.pid, {
      findWriterPid(name) {
        const [, hostPid, pid] = /^log\.(\d+)\.(\d+)$/.exec(name)?.map(Number) ?? []
        return hostPid === connection.pid && pid !== hostPid ? pid : undefined
      },
      createParser: () => new AsanChildLogParser(this.#log),
    })
  }

  /** AddressSanitizer logs every occurrence of an error, so there is no deduplication to reset. */
  beforeCall(): void {}

  takeErrors(totalErrorCount: number): RawFinding[] {
    this.#readLog()
    for (
      const deadline = getMonotonicTime() + REPORT_WRITE_TIMEOUT_MS;
      this.#log.loggedErrorCount < totalErrorCount && getMonotonicTime() < deadline && isBusy(this.#connection.pid);
      this.#readLog()
    )
      sleepSync(5)
    const missingCount = totalErrorCount - this.#log.loggedErrorCount
    if (missingCount > 0)
      throw createIncompleteLogError(
        `AddressSanitizer counted ${formatCount(missingCount, 'error')} that its log does not show`,
      )
    return this.#log.takeFindings()
  }

  findLostBlocks(roots: readonly bigint[]): HeapSnapshot {
    const blocks: LostBlock[] = []
    for (let leakReport = this.#runLeakCheck(CENSUS.lost, roots); leakReport !== undefined;) {
      const listedBlocks = parseLostBlocks(leakReport, this.#log.unloadedMappings)
      if (listedBlocks.length === 0)
        throw createIncompleteLogError('LeakSanitizer found leaks that its log does not show')
      for (const block of listedBlocks) blocks.push(block)
      // Make LeakSanitizer ignore these blocks, which it would otherwise report at every check.
      this.#connection.client.command({ text: listedBlocks.map(({ address }) => address.toString(16)).join(' ') })
      leakReport = listedBlocks.length < MAX_LISTED_SITE_COUNT ? undefined : this.#runLeakCheck(CENSUS.lost, roots)
    }
    if (blocks.length === 0) return this.#lostSnapshot
    const readMemory = (address: bigint, size: number): Buffer =>
      this.#connection.client.read({ address, size, quietly: true }).bytes ?? Buffer.alloc(0)
    const liveSites = blocks.map(({ size, stack }): HeapSite => ({ state: 'reachable', bytes: size, blocks: 1, stack }))
    this.#lostSnapshot = addSites(new Map(this.#lostSnapshot), groupLostBlocks(blocks, readMemory))
    this.#lostAsLiveSnapshot = addSites(new Map(this.#lostAsLiveSnapshot), liveSites)
    return this.#lostSnapshot
  }

  /** LeakSanitizer treats a block with an interior pointer as reachable. */
  findPossiblyLostBlocks(): HeapSnapshot {
    return new Map()
  }

  findAllBlocks(roots: readonly bigint[]): HeapSnapshot {
    const sites = parseLiveSites(this.#runLeakCheck(CENSUS.everything, roots) ?? '', this.#log.unloadedMappings)
    return addSites(new Map(), diffHeapSnapshots(this.#lostAsLiveSnapshot, addSites(new Map(), sites)))
  }

  takeMarkerStack(label: string): RawFrame[] | undefined {
    this.#readLog()
    return this.#log.takeMarkerStack(label)
  }

  /** AddressSanitizer does not track descriptors. */
  getDescriptorStacks(): Map<number, RawFrame[]> {
    return new Map()
  }

  symbolizeAddress(address: bigint): RawFrame | undefined {
    return this.symbolizeAddresses([address])[0]?.[0]
  }

  symbolizeAddresses(addresses: bigint[]): RawFrame[][] {
    const mappings = readMappings(this.#connection.pid)
    const locations = addresses.map((address) => resolveCodeLocation(`0x${address.toString(16)}`, mappings))
    return locations.map(symbolize(locations))
  }

  /** AddressSanitizer has no heap consistency check. */
  verifyHeap(): void {}

  readCrashFindings(termination: HostTermination): RawFinding[] {
    this.#readLog()
    if (/LeakSanitizer has encountered a fatal error|does not work under ptrace/.test(this.#textSinceLeakCheck)) {
      const hint =
        "Allow ptrace (Docker: --cap-add=SYS_PTRACE), run without a debugger or strace, or use checker: 'memcheck'."
      throw new MemvetError(
        'CHECKER_FAILED',
        `LeakSanitizer cannot stop the process to look for leaks. ${hint}\n${truncateOutput(this.#textSinceLeakCheck)}`,
      )
    }
    const log = this.#log
    const [rawFindings, crash] = [log.takeFindings(), log.takeCrash()]
    assertNoHostFailure(termination, rawFindings)
    if (crash && termination.timeout === undefined)
      return [
        ...rawFindings,
        createTerminationFinding({ ...termination, signal: crash.signal }, crash.stack, crash.cause),
      ]
    const stack = log.takeMarkerStack('fatal') ?? log.takeMarkerStack('exit') ?? rawFindings.at(-1)?.stack ?? []
    if (log.takeMarkerStack('flood'))
      return [
        ...rawFindings,
        createCrashFinding(undefined, stack, { detail: 'it was stopped after 1000 errors in one call' }),
      ]
    const hasAborted = /ABORTING|CHECK failed/.test(this.#textSinceLeakCheck)
    return [
      ...rawFindings,
      createTerminationFinding(
        termination,
        stack,
        hasAborted ? { detail: 'AddressSanitizer could not go on after this' } : undefined,
      ),
    ]
  }

  findLimitations({ inputs, files, header }: BuiltLibrary): CheckerLimitation[] {
    const declaredSymbols = new Set(header.symbols.map(({ linkName }) => linkName))
    const linkedFiles = [...inputs.libraries, ...inputs.ldflags].flatMap((name) => {
      const libraryName = /^-l(?!(?:c|m|dl|pthread)$)(.*)/.exec(name)?.[1]
      return libraryName
        ? files.filter((file) => basename(file).startsWith(`lib${libraryName}.`))
        : files.filter((file) => file === name)
    })
    return linkedFiles
      .filter((file) => !isSystemDependency(file, declaredSymbols))
      .filter((file) => !getCodeFiles(file).some((memberPath) => readFileSync(memberPath).includes('__asan_')))
      .map((file) => ({
        isUnchecked: true,
        message: `${basename(file)} was built without -fsanitize=address, so its own reads and writes go unchecked: only its leaks, frees and calls to libc are checked. List its C files in "sources", or use checker: 'memcheck'.`,
      }))
  }

  createForkMonitor(connection: HostConnection): Monitor {
    return new AsanMonitor(this.#logDirectory, connection, this)
  }

  close(): void {
    this.#logFile.close()
    this.childLogs.close()
  }

  /** Returns the leak check's log text, or undefined if it found no block to list. */
  #runLeakCheck(mode: number, roots: readonly bigint[]): string | undefined {
    this.#readLog()
    this.#textSinceLeakCheck = ''
    const { lostBlocks } = this.#connection.runLeakCheck(mode, roots)
    this.#readLog()
    if (lostBlocks === 0 && mode !== CENSUS.everything) return undefined
    if (!this.#textSinceLeakCheck.includes('memvet end of list\n'))
      throw createIncompleteLogError("LeakSanitizer's list of blocks is truncated")
    return this.#textSinceLeakCheck
  }

  #readLog(): void {
    const text = this.#logFile.readNewText()
    this.#textSinceLeakCheck += text
    this.#log.parseChunk(text)
  }
}
