/** Libraries, scopes and searches: all that runs C code. */

export { type Progress, type SweepOptions, sweepAllocations } from '../assertions/allocation-failure.js'
export { type GrowthOptions, watchHeap } from '../assertions/heap-growth.js'
export * as verdicts from '../assertions/verdicts.js'
export type { Supervisor } from '../host/supervisor.js'
export { type Loaded, load, loadSession, settingsFor } from '../library/load.js'
export type { Library } from '../library/types.js'
export { type Body, check, drive, type Like, runScope, type Steps } from '../scopes/check.js'
export { configureRunner, currentScope, runnerContext } from '../scopes/runner-context.js'
export { Scope } from '../scopes/scope.js'
export { buildForChecker } from '../session/build.js'
export { warmSupervisor } from '../session/launcher.js'
export { closeOrThrow, closeSession, openSessions } from '../session/open-sessions.js'
