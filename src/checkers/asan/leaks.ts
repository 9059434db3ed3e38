import type { HeapSite, RawFrame } from '../../findings/raw-finding.ts'
import { POINTER_SIZE_BYTES } from '../../values/c-type.ts'
import { createIncompleteLogError } from '../log-file.ts'
import type { ObjectMapping } from '../mappings.ts'
import { parseLogEntries } from './log-sections.ts'

export interface LostBlock {
  address: bigint
  size: number
  isDirect: boolean
  stack: RawFrame[]
}

export function parseLostBlocks(log: string, mappings: ObjectMapping[]): LostBlock[] {
  const heading = /^(Direct|Indirect) leak of \d+ byte\(s\) in (\d+) object/
  return parseLogEntries(log, heading, mappings).flatMap((sections) => {
    const text = sections.map((section) => section.text).join('')
    const [, leakType, expectedBlockCount] = heading.exec(text) ?? []
    const blockMatches = [...text.matchAll(/^(0x[\da-f]+) \((\d+) bytes\)/gm)]
    if (blockMatches.length !== Number(expectedBlockCount))
      throw createIncompleteLogError("LeakSanitizer's list of blocks does not match its block count")
    const stack = sections[0]?.stack ?? []
    return blockMatches.map(([, address = '', size]) => ({
      address: BigInt(address),
      size: Number(size),
      isDirect: leakType === 'Direct',
      stack,
    }))
  })
}

export function parseLiveSites(log: string, mappings: ObjectMapping[]): HeapSite[] {
  const heading = /^(\d+) byte\(s\) \(\d+%\) in (\d+) allocation/
  return parseLogEntries(log, heading, mappings).map(([firstSection]) => {
    const [, bytes, blocks] = heading.exec(firstSection?.text ?? '') ?? []
    return { state: 'reachable', bytes: Number(bytes), blocks: Number(blocks), stack: firstSection?.stack ?? [] }
  })
}

/**
 * Adds each indirectly lost block to the lost block that references it, as Memcheck does. LeakSanitizer reports no
 * references, and classifies every block of a lost cycle as indirect, so the blocks' contents are scanned for pointers.
 */
export function groupLostBlocks(
  blocks: LostBlock[],
  readMemory: (address: bigint, size: number) => Buffer,
): HeapSite[] {
  const indirectBlocks = blocks.filter(({ isDirect }) => !isDirect).sort((a, b) => (a.address < b.address ? -1 : 1))
  const findReferencedBlocks = (block: LostBlock): LostBlock[] => {
    const bytes = indirectBlocks.length > 0 ? readMemory(block.address, block.size) : Buffer.alloc(0)
    const words = Array.from({ length: Math.floor(bytes.length / POINTER_SIZE_BYTES) }, (_, index) =>
      bytes.readBigUInt64LE(index * POINTER_SIZE_BYTES),
    )
    return words.flatMap((word) => findContainingBlock(indirectBlocks, word) ?? [])
  }
  const bytesByRoot = new Map<LostBlock, number>()
  const visited = new Set<LostBlock>()
  for (const root of [...blocks.filter(({ isDirect }) => isDirect), ...indirectBlocks]) {
    if (visited.has(root)) continue
    visited.add(root)
    let bytes = 0
    for (const queue = [root]; queue.length > 0;) {
      const block = queue.pop() as LostBlock
      bytes += block.size
      for (const referenced of findReferencedBlocks(block)) {
        // If `referenced` was the root of an earlier group, merge that group into the current one.
        bytes += bytesByRoot.get(referenced) ?? 0
        bytesByRoot.delete(referenced)
        if (!visited.has(referenced)) queue.push(referenced)
        visited.add(referenced)
      }
    }
    bytesByRoot.set(root, bytes)
  }
  return [...bytesByRoot].map(([{ stack }, bytes]) => ({ state: 'definite', bytes, blocks: 1, stack }))
}

function findContainingBlock(sortedBlocks: LostBlock[], address: bigint): LostBlock | undefined {
  let [low, high] = [0, sortedBlocks.length]
  while (high - low > 1) {
    const middle = (low + high) >>> 1
    if ((sortedBlocks[middle] as LostBlock).address <= address) low = middle
    else high = middle
  }
  const block = sortedBlocks[low]
  return block && address >= block.address && address < block.address + BigInt(block.size || 1) ? block : undefined
}
