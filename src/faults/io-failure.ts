import { createOptionError, validateOptions } from '../options.ts'
import { type IoFamily, listFailableFunctions, normalizeSymbolName } from '../session/failable-functions.ts'
import type { Body, Steps } from '../session/scopes/check.ts'
import type { InjectedFault, ObservedCall } from '../session/scopes/sweep-role.ts'
import type { FaultModel } from './fault-points.ts'
import { runSweep, SWEEP_RULES, type SweepHooks, type SweepOptions, type SweepOutcome } from './sweep.ts'

export interface IoSweepOptions extends Omit<SweepOptions, 'functions' | 'jobs'> {
  /** Fails only these functions. The name of a family, such as `'write'`, stands for all of it. */
  functions?: readonly (IoFamily | (string & {}))[]
}

/** Runs `body` once for each failure mode of each of its I/O calls. */
export function* sweepIo(body: Body, options: IoSweepOptions, hooks: SweepHooks = {}): Steps<SweepOutcome> {
  const { jobs: _, ...rules } = SWEEP_RULES
  validateOptions(options, rules)
  return yield* runSweep(body, createIoFaultModel(options), options, hooks)
}

/** Returns the functions that `requestedName` selects: it is a family name, or any variant of a function name. */
export function resolveIoFunctions(requestedName: string): string[] {
  const io = listFailableFunctions().filter(({ group }) => group === 'io')
  return io
    .filter(({ name, family }) => family === requestedName || name === normalizeSymbolName(requestedName))
    .map(({ name }) => name)
}

function selectFunctions(functions: readonly string[] | undefined): string[] {
  const families = [...new Set(listFailableFunctions().flatMap(({ group, family }) => (group === 'io' ? family : [])))]
  const unknown = functions?.find((name) => resolveIoFunctions(name).length === 0)
  if (unknown)
    throw createOptionError(
      `"functions" names ${unknown}(), which an I/O sweep cannot fail. The families are: ${families.join(', ')}.`,
    )
  return [...new Set((functions ?? families).flatMap(resolveIoFunctions))]
}

function getIoFailureModes({ error, canBeShort, canBeInterrupted }: ObservedCall): InjectedFault['failureMode'][] {
  const modes = [error, canBeShort && 'short', canBeInterrupted && 'EINTR'] as const
  return modes.filter((mode) => typeof mode === 'string')
}

function createIoFaultModel({ functions, persistent }: IoSweepOptions): FaultModel {
  return {
    watches: 'io',
    allocators: [],
    callNoun: 'I/O call',
    faultNoun: 'I/O failure',
    functionNames: selectFunctions(functions),
    // Threads may reorder calls. Counting per function ensures that the failed call is to the reported function.
    countsByFunction: true,
    getFailureModes: getIoFailureModes,
    hasExternalEffects: () => true,
    describeFault({ number, total, name, failure: { failureMode, ordinal } }) {
      const effect = failureMode === 'short' ? 'is cut short' : `fails with ${failureMode}`
      return {
        condition: `${name}() ${effect}${persistent ? ' and all later calls fail' : ''} (I/O failure ${number} of ${total})`,
        stackLabel: `Call ${ordinal} of ${name}() was ${failureMode === 'short' ? 'cut short' : 'made to fail'}`,
        fields: { failedCall: { number, function: name, failure: failureMode } },
      }
    },
  }
}
