import { addBranches, createEmptyCounts, type FileCounts } from '../report/coverage.ts'
import { type FunctionProfile, solveFlowGraph } from './flow-solver.ts'
import { type BlockLines, ENTRY_BLOCK, type FunctionGraph } from './gcno.ts'

/** Computes line and branch counts from arc counts, by the rules of each compiler's own gcov. */

interface BlockEdge {
  from: BasicBlock
  to: BasicBlock
  count: number
  isFake: boolean
}

interface BasicBlock {
  number: number
  incoming: BlockEdge[]
  outgoing: BlockEdge[]
}

interface SourceLine {
  source: string
  number: number
  /** The blocks from which the line's count is computed. */
  blocks: BasicBlock[]
  /** The sum of the counts of all blocks that contain the line. Used if `blocks` is empty. */
  blockCountSum: number
  /** The executions that were interrupted before the line, in a block that contains it. */
  interruptions: { block: BasicBlock; count: number }[]
  branches: number[]
}

type LineLookup = (source: string, number: number) => SourceLine

const sumCounts = (items: { count: number }[]): number => items.reduce((sum, { count }) => sum + count, 0)
const clampToZero = (count: number): number => Math.max(count, 0)

function linkBlocks(profile: FunctionProfile): BasicBlock[] {
  const blocks = profile.graph.blocks.map((_, number): BasicBlock => ({ number, incoming: [], outgoing: [] }))
  for (const { from, to, count, isFake } of solveFlowGraph(profile)) {
    const edge = { from: blocks[from] as BasicBlock, to: blocks[to] as BasicBlock, count, isFake }
    edge.from.outgoing.push(edge)
    edge.to.incoming.push(edge)
  }
  return blocks
}

/** Returns how often control flow completed a cycle that lies within `blocks`. */
function countCycles(blocks: Set<BasicBlock>): number {
  const internalEdges = [...blocks].flatMap(({ outgoing }) =>
    outgoing.filter(({ to, isFake }) => !isFake && blocks.has(to)),
  )
  const residualCounts = new Map(internalEdges.map((edge) => [edge, edge.count]))
  const findPath = (from: BasicBlock, target: BasicBlock, visited: Set<BasicBlock>): BlockEdge[] | undefined => {
    visited.add(from)
    for (const edge of from.outgoing.filter((candidate) => (residualCounts.get(candidate) ?? 0) > 0)) {
      const rest = edge.to === target ? [] : !visited.has(edge.to) && findPath(edge.to, target, visited)
      if (rest) return [edge, ...rest]
    }
    return undefined
  }
  let cycleCount = 0
  for (const start of blocks) {
    for (let cycle = findPath(start, start, new Set()); cycle; cycle = findPath(start, start, new Set())) {
      const minCount = Math.min(...cycle.map((edge) => residualCounts.get(edge) as number))
      for (const edge of cycle) residualCounts.set(edge, (residualCounts.get(edge) as number) - minCount)
      cycleCount += minCount
    }
  }
  return cycleCount
}

/** A line's count is the number of entries from other lines, plus the number of cycles within the line. */
function countLine({ blocks, blockCountSum, interruptions }: SourceLine): number {
  if (blocks.length === 0) return clampToZero(blockCountSum - sumCounts(interruptions))
  const lineBlocks = new Set(blocks)
  const entryCount = sumCounts(blocks.flatMap(({ incoming }) => incoming.filter(({ from }) => !lineBlocks.has(from))))
  return clampToZero(
    entryCount + countCycles(lineBlocks) - sumCounts(interruptions.filter(({ block }) => lineBlocks.has(block))),
  )
}

function getBranchCounts(edges: BlockEdge[]): number[] {
  const realEdges = edges.filter(({ isFake }) => !isFake)
  return realEdges.length > 1 ? realEdges.map(({ count }) => clampToZero(count)) : []
}

/** gcov assigns a block only to its highest line in each file, and a function's first and last blocks to no line. */
function addGccBlock(block: BasicBlock, blockLines: BlockLines[], isFirstOrLast: boolean, getLine: LineLookup): void {
  let lastLine: SourceLine | undefined
  for (const { source, lines } of blockLines) {
    for (const number of lines.toSorted((a, b) => a - b)) {
      lastLine = getLine(source, number)
      lastLine.blockCountSum += sumCounts(block.number === ENTRY_BLOCK ? block.outgoing : block.incoming)
    }
    if (isFirstOrLast) continue
    lastLine?.blocks.push(block)
    lastLine?.branches.push(...getBranchCounts(block.outgoing.toSorted((a, b) => a.to.number - b.to.number)))
  }
}

function addClangBlock(block: BasicBlock, blockLines: BlockLines[], getLine: LineLookup): void {
  const lines = blockLines.flatMap(({ source, lines }) => lines.map((number) => getLine(source, number)))
  for (const line of lines) {
    line.blocks.push(block)
    if (line === lines.at(-1)) line.branches.push(...getBranchCounts(block.outgoing))
  }
}

/** Adds the function's blocks to their lines, and returns its call count. */
function addFunction(profile: FunctionProfile, getLine: LineLookup): number {
  const { graph, isClang, interruptions } = profile
  const blocks = linkBlocks(profile)
  for (const block of blocks) {
    const blockLines = graph.blocks[block.number] ?? []
    if (isClang) addClangBlock(block, blockLines, getLine)
    else addGccBlock(block, blockLines, block.number === ENTRY_BLOCK || block === blocks.at(-1), getLine)
  }
  for (const { block, unreachedLines, count } of interruptions)
    for (const number of unreachedLines)
      getLine(graph.source, number).interruptions.push({ block: blocks[block] as BasicBlock, count: count })
  return clampToZero(sumCounts(blocks[ENTRY_BLOCK]?.outgoing ?? []))
}

function getOrInsert<Value>(map: Map<string, Value>, key: string, createValue: () => Value): Value {
  if (!map.has(key)) map.set(key, createValue())
  return map.get(key) as Value
}

/** gcov counts lines separately for functions that start on the same line, such as a template's instantiations. */
function findFunctionGroups(profiles: FunctionProfile[]): Set<FunctionGraph> {
  const graphsByStartLine = new Map<string, FunctionGraph[]>()
  for (const { graph, isClang } of profiles)
    if (!isClang) getOrInsert(graphsByStartLine, `${graph.line} ${graph.source}`, () => []).push(graph)
  return new Set([...graphsByStartLine.values()].filter((graphs) => graphs.length > 1).flat())
}

/** Returns the counts of one unit, keyed by the source path that the compiler recorded. */
export function countUnit(allProfiles: FunctionProfile[]): Map<string, FileCounts> {
  const profiles = allProfiles.filter(({ graph }) => !graph.isArtificial)
  const groupedFunctions = findFunctionGroups(profiles)
  const files = new Map<string, FileCounts>()
  const lines = new Map<string, SourceLine>()
  for (const [index, profile] of profiles.entries()) {
    const { graph } = profile
    const count = addFunction(profile, (source, number) => {
      const isPrivateLine =
        groupedFunctions.has(graph) && source === graph.source && number >= graph.line && number <= graph.lastLine
      const key = `${isPrivateLine ? index : ''} ${number} ${source}`
      return getOrInsert(lines, key, () => ({
        source,
        number,
        blocks: [],
        blockCountSum: 0,
        interruptions: [],
        branches: [],
      }))
    })
    getOrInsert(files, graph.source, createEmptyCounts).functions.push({ name: graph.name, line: graph.line, count })
  }
  for (const line of lines.values()) {
    const file = getOrInsert(files, line.source, createEmptyCounts)
    file.lines[line.number] = (file.lines[line.number] ?? 0) + countLine(line)
    if (line.branches.length > 0) addBranches(file, line.number, line.branches)
  }
  return files
}
