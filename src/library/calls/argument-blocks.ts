import type { Reply, Request } from '../../forkserver/protocol.ts'
import { requireTransferWithinLimit } from '../../forkserver/transfer-limit.ts'
import { ArgumentUpdater, getCopyBackMode } from '../../values/copy-back.ts'
import type { EncodedBlock, EncodedValue, MemoryAccess } from '../../values/memory-access.ts'

/** The heap blocks that hold a call's string, array and object arguments. */
export interface ArgumentBlocks extends Pick<Request<'call'>, 'blocks' | 'links'> {
  sources: EncodedBlock[]
}

const NO_ARGUMENT_BLOCKS: ArgumentBlocks = { sources: [], blocks: [], links: null }

/** Indexes the blocks that are reachable from `frame`, starting at 1. Index 0 is the frame itself. */
export function collectArgumentBlocks(frame: EncodedValue, name: string): ArgumentBlocks {
  if (frame.links.length === 0) return NO_ARGUMENT_BLOCKS
  const blockIndices = new Map<EncodedValue, number>([[frame, 0]])
  const links: number[] = []
  for (const [encoded, parentIndex] of blockIndices) {
    for (const { offset, target } of encoded.links) {
      if (!blockIndices.has(target)) blockIndices.set(target, blockIndices.size)
      links.push(parentIndex, offset, blockIndices.get(target) as number)
    }
  }
  const sources = [...blockIndices.keys()].slice(1) as EncodedBlock[]
  const size = sources.reduce((total, { bytes }) => total + bytes.length, 0)
  requireTransferWithinLimit(size, `This call to ${name}()`)
  const blocks = sources.map((block) => ({
    bytes: block.bytes,
    unset: block.unset ?? null,
    alignment: block.type.alignment,
    copyBack: getCopyBackMode(block),
  }))
  const packed = Buffer.allocUnsafe(4 * links.length)
  for (const [index, number] of links.entries()) packed.writeUInt32LE(number, 4 * index)
  return { sources, blocks, links: packed }
}

/** Copies what C wrote to the blocks back into their JS values. */
export function copyBackArguments(
  memory: MemoryAccess,
  { sources }: ArgumentBlocks,
  returned: Reply<'call'>['blocks'],
): void {
  if (returned.every(({ bytes }) => !bytes)) return
  const addresses = new Map(sources.map((block, index) => [block, returned[index]?.address as bigint]))
  const values = new Map([...addresses].map(([block, address]) => [address, block.value]))
  for (const [index, block] of sources.entries()) {
    const { bytes, unset } = returned[index] ?? {}
    if (!bytes) continue
    for (const { offset, target } of block.links) block.bytes.writeBigUInt64LE(addresses.get(target) as bigint, offset)
    new ArgumentUpdater(memory, block.bytes, { bytes, unset }, values).updateBlock(block)
  }
}
