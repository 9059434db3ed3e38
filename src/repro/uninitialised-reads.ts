import type { UninitialisedValue } from '../values/memory-access.ts'
import type { Subobject } from './c-types.ts'
import { flattenSteps, isEventOfKind, type ReplayStep } from './events.ts'
import type { ProgramBuilder } from './program-builder.ts'

/** JS reads its copy of a value some time after C returned it. The program has no copy, so it reads immediately. */
export class UninitialisedReads {
  readonly #builder: ProgramBuilder
  readonly #reads: UninitialisedValue[]
  readonly #replayed = new Set<UninitialisedValue>()

  constructor(builder: ProgramBuilder, steps: ReplayStep[]) {
    this.#builder = builder
    this.#reads = flattenSteps(steps).flatMap((step) => (isEventOfKind(step, 'unset') && step.event.value) || [])
  }

  /** Replays JS's later uninitialised reads of the value that C returned in `bytes`. */
  replayReads(bytes: Buffer, { type, offset }: Omit<Subobject, 'path'>, formatPointer: () => string): void {
    for (const read of this.#reads) {
      const relativeOffset = read.offset - offset
      if (read.bytes !== bytes || relativeOffset < 0 || relativeOffset >= (type.size ?? bytes.length)) continue
      this.#builder.writeCheckedRead(
        relativeOffset === 0 ? formatPointer() : `(const char *)${formatPointer()} + ${relativeOffset}`,
        read.size,
      )
      this.#replayed.add(read)
    }
  }

  isReplayed(read: UninitialisedValue | undefined): boolean {
    return read !== undefined && this.#replayed.has(read)
  }
}
