import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { tryStat } from '../build/file-stamps.ts'
import { shortenPath } from '../findings/format-findings.ts'
import { readSource } from '../header/comments.ts'
import { type Coverage, type FileCounts, type FileCoverage, hashSourceFile, mergeCoverage } from '../report/coverage.ts'
import { formatCount } from '../text.ts'
import { readCounterFiles } from './counter-file.ts'
import type { FunctionProfile } from './flow-solver.ts'
import { decodeGcda } from './gcda.ts'
import { type GcnoFile, readGcno, toGcnoPath } from './gcno.ts'
import { addCounterValues, type CounterValues } from './gcov-unit.ts'
import { readIncompleteReasons } from './incomplete-reasons.ts'
import { addInterruptions } from './interruptions.ts'
import { countUnit } from './line-counts.ts'
import { RUNTIME_GCDA_DIRECTORY } from './programs.ts'
import { findSource, findUnbuiltSiblings, isExternalSource, isNewerThanBuild } from './source-files.ts'

/** Converts all the counters in a run's coverage directory into the coverage of the user's files. */

const NOTHING_MEASURED_REASON =
  'no code with counters ran. memvet adds them to "sources" and to a "project". Build any other library or program with --coverage.'
const LOST_COUNTS_REASON =
  'some processes could not keep their counts. TMPDIR may be full, or the library may have given up access to it.'

interface MeasuredUnit {
  gcdaPath: string
  gcno: GcnoFile
  counts: CounterValues
  /** The objects that the unit is linked into. Each object has its own counters for the unit. */
  objectPaths: string[]
}

/** The units of a run, deduplicated by stamp and .gcda path. */
class MeasuredUnitSet {
  /** The `gcdaPath` of each unit whose .gcno file is missing or from another build. */
  readonly unitsWithoutGcno = new Set<string>()
  readonly #unitsByKey = new Map<string, MeasuredUnit>()

  get all(): MeasuredUnit[] {
    return [...this.#unitsByKey.values()]
  }

  addUnit(gcdaPath: string, stamp: number, gcnoPath: string, counts: CounterValues, objectPaths: string[]): void {
    const key = `${stamp} ${gcdaPath}`
    const existing = this.#unitsByKey.get(key)
    const gcno = existing?.gcno ?? readGcno(gcnoPath)
    if (!gcno) return void this.unitsWithoutGcno.add(gcdaPath)
    const measured: MeasuredUnit = existing ?? { gcdaPath, gcno, counts: new Map(), objectPaths: [] }
    addCounterValues(measured.counts, counts)
    measured.objectPaths.push(...objectPaths)
    this.#unitsByKey.set(key, measured)
  }
}

function addCounterFiles(directory: string, units: MeasuredUnitSet, incompleteReasons: string[]): void {
  for (const { scan, units: countedUnits, uncountedProcessCount } of readCounterFiles(directory)) {
    if (uncountedProcessCount > 0) incompleteReasons.push(LOST_COUNTS_REASON)
    for (const path of scan.unitsWithoutGcno) units.unitsWithoutGcno.add(path)
    for (const { unit, gcnoPath: gcno, counts } of countedUnits)
      units.addUnit(unit.gcdaPath, unit.stamp, gcno, counts, [scan.path])
  }
}

/** Adds the .gcda files that the compiler's runtime wrote, each at its usual path below `GCOV_PREFIX`. */
function addRuntimeGcdaFiles(directory: string, units: MeasuredUnitSet): void {
  const prefix = join(directory, RUNTIME_GCDA_DIRECTORY)
  const names = tryStat(prefix) ? readdirSync(prefix, { recursive: true, encoding: 'utf8' }) : []
  for (const gcdaPath of names.filter((name) => name.endsWith('.gcda')).map((name) => `/${name}`)) {
    const gcno = readGcno(toGcnoPath(gcdaPath))
    const file = gcno && decodeGcda(readFileSync(prefix + gcdaPath), gcno)
    if (file) units.addUnit(gcdaPath, gcno.stamp, toGcnoPath(gcdaPath), file.counts, [])
    else units.unitsWithoutGcno.add(gcdaPath)
  }
}

function describeMissingGcno([first = '', ...others]: string[]): string {
  const rest = others.length > 0 ? `, as are those of ${formatCount(others.length, 'other object')}` : ''
  return `the compiler's notes in ${shortenPath(toGcnoPath(first))} are missing or of another build${rest}. Build again, and keep the .gcno files.`
}

function createProfiles({ gcno: { functions, isClang }, counts }: MeasuredUnit): FunctionProfile[] {
  return functions.map((graph) => ({
    graph,
    isClang,
    counters: counts.get(graph.identity[0] ?? 0) ?? [],
    interruptions: [],
  }))
}

/** Drops lines past the end of the file: clang attributes some of a header's lines to the including file. */
function clipToFileLength({ lines, branches, functions }: FileCounts, path: string): FileCounts {
  const lastLine = readSource(path).trimEnd().split('\n').length
  const clipLines = <T>(byLine: Record<number, T>): Record<number, T> =>
    Object.fromEntries(Object.entries(byLine).filter(([line]) => +line <= lastLine))
  return {
    lines: clipLines(lines),
    branches: clipLines(branches),
    functions: functions.filter(({ line }) => line in lines && line <= lastLine),
  }
}

function computeFileCoverage(
  { gcno, gcdaPath }: MeasuredUnit,
  profiles: FunctionProfile[],
  incompleteReasons: string[],
): FileCoverage[] {
  return [...countUnit(profiles)].flatMap(([source, counts]) => {
    const path = isExternalSource(source) ? source : findSource(source, gcno.compilationDirectory, gcdaPath)
    if (path && isExternalSource(path)) return []
    const digest = path && hashSourceFile(path)
    if (!digest) incompleteReasons.push(`the source ${source} was not found, or cannot be read.`)
    else if (isNewerThanBuild(path, toGcnoPath(gcdaPath)))
      incompleteReasons.push(
        `${shortenPath(path)} is newer than its build, so its counts may be of other lines. Build it again.`,
      )
    const clippedCounts = digest && clipToFileLength(counts, path)
    return clippedCounts && Object.keys(clippedCounts.lines).length > 0 ? { path, digest, ...clippedCounts } : []
  })
}

export function collectCoverage(directory: string, root: string): Coverage {
  const incompleteReasons = readIncompleteReasons(directory)
  const units = new MeasuredUnitSet()
  addCounterFiles(directory, units, incompleteReasons)
  addRuntimeGcdaFiles(directory, units)
  if (units.unitsWithoutGcno.size > 0) incompleteReasons.push(describeMissingGcno([...units.unitsWithoutGcno].sort()))
  const profiledUnits = units.all.map((unit) => ({ ...unit, profiles: createProfiles(unit) }))
  addInterruptions(directory, profiledUnits)
  const files = profiledUnits.flatMap((unit) => computeFileCoverage(unit, unit.profiles, incompleteReasons))
  if (files.length === 0 && incompleteReasons.length === 0) incompleteReasons.push(NOTHING_MEASURED_REASON)
  return mergeCoverage(
    [{ root, files, unbuilt: findUnbuiltSiblings(files.map(({ path }) => path)), gaps: incompleteReasons }],
    root,
  )
}
