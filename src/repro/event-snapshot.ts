import type { TraceEvent } from '../session/host-state/trace.ts'
import type { EncodedBlock, EncodedValue, NativeBytes } from '../values/memory-access.ts'

/** A larger read is recorded without its bytes, which matter only for the pointers among them. */
const MAX_RECORDED_READ_BYTES = 1 << 16
const copies = new WeakMap<Buffer, Buffer>()

/** Copies an event's bytes, which JS may modify afterwards, and drops its references to the user's values. */
export class EventSnapshot {
  readonly event: TraceEvent
  /** How many bytes were copied. */
  size = 0

  constructor(event: TraceEvent) {
    this.event = this.#copyEvent(event)
  }

  #copyEvent(event: TraceEvent): TraceEvent {
    switch (event.kind) {
      case 'call':
        return { ...event, ...this.#copyArguments(event.frame, event.blocks) }
      case 'return': {
        const { reply } = event
        const blocks = reply.blocks.map(({ address, bytes }) => ({
          address,
          bytes: this.#copyOptional(bytes),
          unset: null,
        }))
        const result = this.#copyBuffer(reply.result)
        // Only the presence of `text` matters: it shows that the string was readable.
        const text = reply.text && Buffer.alloc(0)
        return { ...event, reply: { ...reply, result, unset: this.#copyOptional(reply.unset), text, blocks } }
      }
      case 'callback':
        return { ...event, frame: this.#copyNativeBytes(event.frame) }
      case 'write': {
        const image = {
          ...event.image,
          ...this.#copyNativeBytes(event.image),
          links: [],
          value: toStringMarker(event.image),
        }
        return { ...event, image }
      }
      case 'read':
        return { ...event, bytes: event.bytes && this.#copyBuffer(event.bytes, event.size <= MAX_RECORDED_READ_BYTES) }
      case 'unset': {
        const { value } = event
        return { ...event, value: value && { ...value, bytes: copies.get(value.bytes) ?? value.bytes } }
      }
      default:
        return event
    }
  }

  #copyArguments(frame: EncodedValue, originalBlocks: EncodedBlock[]): { frame: EncodedValue; blocks: EncodedBlock[] } {
    const blockCopies = new Map(
      originalBlocks.map((block) => [
        block,
        { ...block, ...this.#copyNativeBytes(block), value: toStringMarker(block) },
      ]),
    )
    const relink = ({ links }: EncodedValue): EncodedValue['links'] =>
      links.map(({ offset, target }) => ({ offset, target: blockCopies.get(target) as EncodedBlock }))
    const blocks = [...blockCopies.values()]
    for (const block of blocks) block.links = relink(block)
    return { frame: { ...this.#copyNativeBytes(frame), links: relink(frame) }, blocks }
  }

  #copyNativeBytes({ bytes, unset }: NativeBytes): NativeBytes {
    return { bytes: this.#copyBuffer(bytes), unset: this.#copyOptional(unset) }
  }

  #copyOptional(bytes: Buffer | null | undefined): Buffer | null {
    return bytes ? this.#copyBuffer(bytes) : null
  }

  #copyBuffer(bytes: Buffer, keepsContent = true): Buffer {
    const copy = keepsContent ? Buffer.from(bytes) : Buffer.alloc(0)
    copies.set(bytes, copy)
    this.size += copy.length
    return copy
  }
}

/** Reduces a block's value to whether it was a string, which is all that program generation needs. */
function toStringMarker(image: EncodedValue | EncodedBlock): string | undefined {
  return 'value' in image && typeof image.value === 'string' ? '' : undefined
}
