import { type Arc, ENTRY_BLOCK, EXIT_BLOCK, type FunctionGraph } from './gcno.ts'

/** Only some arcs have counters. The other counts follow from flow conservation: a block's inflow is its outflow. */

/** Executions that entered a block and never left it, because their process terminated. */
export interface BlockInterruption {
  block: number
  count: number
  /** The block's lines that those executions did not reach. */
  unreachedLines: number[]
}

/** The control-flow graph of one function, with its counter values and interruptions. */
export interface FunctionProfile {
  graph: FunctionGraph
  isClang: boolean
  counters: number[]
  interruptions: BlockInterruption[]
}

export interface CountedArc extends Arc {
  /** Can be negative, as on the fake arc of a call that returns twice. */
  count: number
}

function assignCounters({ graph, counters }: FunctionProfile): CountedArc[] {
  let counterIndex = 0
  return graph.arcs.map((arc) => ({ ...arc, count: arc.isDerived ? 0 : (counters[counterIndex++] ?? 0) }))
}

/**
 * When clang splits an arc to instrument it, the .gcno file omits the first half and the counter. The new block is
 * numbered just after its predecessor. The first half is derivable only if all the function's other arcs have counters.
 */
function reconstructSplitArcs({ arcs, blocks }: FunctionGraph): CountedArc[] {
  const reachableBlocks = new Set([ENTRY_BLOCK, EXIT_BLOCK, ...arcs.map(({ to }) => to)])
  const isDerived = arcs.every((arc) => !arc.isDerived || !reachableBlocks.has(arc.from))
  const secondHalves = arcs.filter((arc) => arc.isDerived && !reachableBlocks.has(arc.from))
  return secondHalves.map(({ from: to }) => {
    const from = blocks.findLastIndex((_, block) => block < to && reachableBlocks.has(block))
    return { from, to, isDerived, isFake: true, count: 0 }
  })
}

/** clang increments the counter of a block's only outgoing arc on entry, so interrupted executions are included. */
function subtractInterruptedExits(arcs: CountedArc[], { block, count }: BlockInterruption): void {
  const [onlyExit, secondExit] = arcs.filter(({ from }) => from === block)
  if (onlyExit && !secondExit && !onlyExit.isDerived) onlyExit.count -= count
}

/** The arcs without counters form a forest. Returns each non-root block, breadth first, with the arc to its parent. */
function traverseSpanningForest(arcs: CountedArc[], blockCount: number): [block: number, arc: CountedArc][] {
  const incidentArcs = Array.from({ length: blockCount }, (): CountedArc[] => [])
  for (const arc of arcs) if (arc.isDerived) for (const block of [arc.from, arc.to]) incidentArcs[block]?.push(arc)
  const steps: [number, CountedArc][] = []
  const visited = new Set<number>()
  for (const root of incidentArcs.keys()) {
    const queue = visited.has(root) ? [] : [root]
    visited.add(root)
    for (const block of queue) {
      for (const arc of incidentArcs[block] ?? []) {
        const next = arc.from === block ? arc.to : arc.from
        if (visited.has(next)) continue
        visited.add(next)
        queue.push(next)
        steps.push([next, arc])
      }
    }
  }
  return steps
}

/** Works from the leaves to the roots, so that each block has only one arc whose count is still unknown. */
function deriveArcCounts(arcs: CountedArc[], blockCount: number): void {
  const netInflow = new Array<number>(blockCount).fill(0)
  const applyArcCount = ({ from, to, count }: CountedArc): void => {
    netInflow[from] = (netInflow[from] as number) - count
    netInflow[to] = (netInflow[to] as number) + count
  }
  for (const arc of arcs) if (!arc.isDerived) applyArcCount(arc)
  for (const [block, arc] of traverseSpanningForest(arcs, blockCount).reverse()) {
    arc.count = (arc.from === block ? 1 : -1) * (netInflow[block] as number)
    applyArcCount(arc)
  }
}

/** Returns every arc with its count. Arcs absent from the .gcno file are fake, as is an interruption's exit arc. */
export function solveFlowGraph(profile: FunctionProfile): CountedArc[] {
  const arcs = assignCounters(profile)
  if (profile.isClang) {
    arcs.push(...reconstructSplitArcs(profile.graph))
    for (const interruption of profile.interruptions) subtractInterruptedExits(arcs, interruption)
  }
  for (const { block, count } of profile.interruptions)
    arcs.push({ from: block, to: EXIT_BLOCK, isDerived: false, isFake: true, count: count })
  const exitToEntryArc = { from: EXIT_BLOCK, to: ENTRY_BLOCK, isDerived: true, isFake: true, count: 0 }
  deriveArcCounts([...arcs, exitToEntryArc], profile.graph.blocks.length)
  return arcs
}
