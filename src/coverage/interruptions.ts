import { randomUUID } from 'node:crypto'
import { basename, join } from 'node:path'
import { type Finding, type Frame, isFatal } from '../findings/finding.ts'
import { publishFile, readPublishedFiles } from './coverage-directory.ts'
import { type BlockInterruption, type FunctionProfile, solveFlowGraph } from './flow-solver.ts'

/**
 * Derived arc counts assume that every function returned. After a crash, they would count lines that never ran, and
 * miss the line that crashed. So each frame of the final stack is added to its function's profile as an interruption.
 */

const TERMINATION_FILE_SUFFIX = '.stop'

interface TerminationRecord {
  stack: Frame[]
  /** The objects whose counters the process had mapped, if known. */
  objectPaths?: string[]
}

/** The profiles of a unit's functions, and the objects that the unit is linked into. */
export interface UnitProfiles {
  profiles: FunctionProfile[]
  objectPaths: string[]
}

export function recordTerminations(
  directory: string,
  findings: Pick<Finding, 'kind' | 'stack'>[],
  objectPaths?: string[],
): void {
  for (const { stack } of findings.filter(isFatal))
    publishFile(
      join(directory, randomUUID() + TERMINATION_FILE_SUFFIX),
      JSON.stringify({ stack, objectPaths } satisfies TerminationRecord),
    )
}

/** Frames have demangled C++ names and .gcno files have mangled ones, so C++ functions are keyed by file alone. */
function getFunctionKey(file: string, name: string): string {
  return `${basename(file)}/${name.startsWith('_Z') ? '' : name}`
}

function getFrameKeys({ function: name = '', file = '' }: Frame): string[] {
  // The optimiser adds a suffix, such as `.part.0`, to the name of a function's clone.
  return [...new Set([getFunctionKey(file, name.replace(/\..*/, '')), getFunctionKey(file, '')])]
}

/** Returns one interruption for each of the function's blocks that contains `line`. */
function listCandidateInterruptions({ graph }: FunctionProfile, line: number): BlockInterruption[] {
  return graph.blocks.flatMap((blockLines, block) => {
    const lines = blockLines.flatMap((fileLines) => (fileLines.source === graph.source ? fileLines.lines : []))
    const end = lines.lastIndexOf(line) + 1
    const unreachedLines = new Set(lines.slice(end).filter((later) => lines.indexOf(later) >= end))
    return end > 0 ? { block, count: 1, unreachedLines: [...unreachedLines] } : []
  })
}

/** Returns costs, most significant first: negative counts, an interrupted call with no fake arc, extra executions. */
function computeCosts(profile: FunctionProfile, interruption: BlockInterruption, isInCall: boolean): number[] {
  const [before, after] = [
    solveFlowGraph(profile),
    solveFlowGraph({ ...profile, interruptions: [...profile.interruptions, interruption] }),
  ]
  const sumIncrease = (measure: (count: number, isFake: boolean) => number): number =>
    before.reduce(
      (sum, { count, isFake }, arcIndex) => sum + measure(after[arcIndex]?.count ?? 0, isFake) - measure(count, isFake),
      0,
    )
  const endsInCall = profile.graph.arcs.some(({ from, isFake }) => isFake && from === interruption.block)
  return [
    sumIncrease((count) => Math.max(-count, 0)),
    Number(isInCall && !endsInCall),
    sumIncrease((count, isFake) => (isFake ? 0 : count)),
  ]
}

function compareCosts(first: number[], second: number[]): number {
  return first.map((cost, index) => cost - (second[index] as number)).find(Boolean) ?? 0
}

/** A line can have several blocks, and a header's function several units. Selects the best fit to the counters. */
function addBestInterruption(profiles: FunctionProfile[], line: number, isInCall: boolean): void {
  const candidates = profiles.flatMap((profile) =>
    listCandidateInterruptions(profile, line).map((interruption) => ({ profile, interruption })),
  )
  const candidatesWithCosts = candidates.map((candidate) => ({
    ...candidate,
    costs: candidates.length > 1 ? computeCosts(candidate.profile, candidate.interruption, isInCall) : [],
  }))
  const [best] = candidatesWithCosts.sort((a, b) => compareCosts(a.costs, b.costs))
  if (!best) return
  const { profile, interruption } = best
  const existing = profile.interruptions.find(
    ({ block, unreachedLines }) =>
      block === interruption.block && unreachedLines.length === interruption.unreachedLines.length,
  )
  if (existing) existing.count++
  else profile.interruptions.push(interruption)
}

/** Adds the run's recorded terminations to the profiles of the functions that they interrupted. */
export function addInterruptions(directory: string, units: UnitProfiles[]): void {
  const profilesByKey = new Map<string, { profile: FunctionProfile; objectPaths: string[] }[]>()
  for (const { profiles, objectPaths } of units) {
    for (const profile of profiles) {
      const key = getFunctionKey(profile.graph.source, profile.graph.name)
      const entries = profilesByKey.get(key) ?? []
      entries.push({ profile, objectPaths })
      profilesByKey.set(key, entries)
    }
  }
  // Sorted, so that the result does not depend on timing.
  for (const text of readPublishedFiles(directory, TERMINATION_FILE_SUFFIX).sort()) {
    const termination = JSON.parse(text) as TerminationRecord
    const wasLoaded = (object: string): boolean => termination.objectPaths?.includes(object) ?? true
    for (const [depth, frame] of termination.stack.entries()) {
      const matchingEntries = getFrameKeys(frame).flatMap((key) => profilesByKey.get(key) ?? [])
      const profiles = matchingEntries
        .filter(({ objectPaths }) => objectPaths.some(wasLoaded))
        .map(({ profile }) => profile)
      if (frame.line) addBestInterruption(profiles, frame.line, depth > 0)
    }
  }
}
