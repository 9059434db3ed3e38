import { MemvetError } from '../errors.ts'
import { createOptionError, validateOptions } from '../options.ts'
import { listFailableFunctions } from '../session/failable-functions.ts'
import type { Body, Steps } from '../session/scopes/check.ts'
import type { FaultModel } from './fault-points.ts'
import { runSweep, SWEEP_RULES, type SweepHooks, type SweepOptions, type SweepOutcome } from './sweep.ts'

/** A host identifies each failable function by a one-byte index. */
const MAX_FUNCTION_COUNT = 256

/** Runs `body` once for each allocation that it makes, failing that one. Each run has its own process. */
export function* sweepAllocations(body: Body, options: SweepOptions, hooks: SweepHooks = {}): Steps<SweepOutcome> {
  validateOptions(options, SWEEP_RULES)
  return yield* runSweep(body, createAllocationFaultModel(options), options, hooks)
}

function createAllocationFaultModel({ functions, persistent }: SweepOptions): FaultModel {
  const failable = listFailableFunctions()
  const getNamesInGroups = (...groups: string[]): string[] => [
    ...new Set(failable.filter(({ group }) => groups.includes(group)).map(({ name }) => name)),
  ]
  const [standardAllocators, externalFunctions] = [getNamesInGroups('heap', 'new'), getNamesInGroups('io', 'outside')]
  const allocators = [...new Set(functions)].filter((name) => !standardAllocators.includes(name))
  const nonAllocator = allocators.find((name) => externalFunctions.includes(name))
  if (nonAllocator)
    throw createOptionError(`${nonAllocator}() in "functions" is not an allocator. Use an I/O sweep to fail it.`)
  const maxAllocatorCount = MAX_FUNCTION_COUNT - failable.length
  if (allocators.length > maxAllocatorCount)
    throw createOptionError(`"functions" can name at most ${maxAllocatorCount} of the library's own functions.`)
  return {
    watches: 'allocations',
    allocators,
    callNoun: 'allocation',
    faultNoun: 'allocation',
    functionNames: functions ?? standardAllocators,
    countsByFunction: false,
    getFailureModes: () => ['ENOMEM'],
    hasExternalEffects: (name) => externalFunctions.includes(name),
    requireAllocators(found, called) {
      for (const name of allocators) requireAllocatorCalled(name, found, called, standardAllocators)
    },
    describeFault: ({ number, total, name }) => ({
      condition: `allocation ${number} of ${total} ${persistent ? 'and all later ones fail' : 'fails'}`,
      stackLabel: `Allocation ${number}${allocators.includes(name) ? `, a call of ${name}(),` : ''} was made to fail`,
      fields: { failedAllocation: number },
    }),
  }
}

function requireAllocatorCalled(
  name: string,
  found: Set<string>,
  called: Set<string>,
  standardAllocators: string[],
): void {
  if (!found.has(name)) {
    throw createOptionError(
      `"functions" names ${name}(), but the library has no function of that name. It may be a macro, or have been inlined or stripped: build with -O0 and keep the symbols. Beside the library's own, the names are: ${standardAllocators.join(', ')}.`,
    )
  }
  if (called.has(name)) return
  throw new MemvetError(
    'NOT_CHECKED',
    `${name}() was never called, so it could not be failed. Make the calls that use it inside the body. If it has been inlined, build with -O0 or -fno-inline.`,
  )
}
