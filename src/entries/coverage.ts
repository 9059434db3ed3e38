/** Coverage measurement. Import this module only when coverage is requested. */

export { collectCoverage } from '../coverage/collect.ts'
export { createCoverageDirectory, removeCoverageDirectory } from '../coverage/coverage-directory.ts'
export { includeLibrary } from '../coverage/libraries.ts'
