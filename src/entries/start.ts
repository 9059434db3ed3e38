/** Checker startup. The plugin starts the checker before its other imports, so this module must load quickly. */

export { type Budget, validateBudget } from '../assertions/budget-options.ts'
export { matchesSourcePatterns } from '../build/bound-sources.ts'
export { isBuildFile } from '../build/project/detect-build-system.ts'
export { findSiblingImplementation } from '../build/sibling-implementation.ts'
export { prestartSupervisor } from '../checkers/prestart-supervisor.ts'
export type { Supervisor } from '../forkserver/supervisor.ts'
