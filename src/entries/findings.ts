/** Findings and their messages. Every test file loads this module, so it exports no report format. */

export { groupBugs } from '../findings/bugs.ts'
export { type Cause, groupCauses } from '../findings/causes.ts'
export {
  callSites,
  type Finding,
  type FindingKind,
  type Frame,
  findSourceFrame,
  getFailureNumber,
  isError,
} from '../findings/finding.ts'
export {
  describeConsequences,
  describeFindings,
  describeFrame,
  describeStack,
  formatHeadline,
  getConsequenceLabel,
  shortenPath,
  toPrintable,
} from '../findings/format-findings.ts'
export { getStackKey } from '../findings/frames.ts'
export { MemoryError } from '../findings/memory-error.ts'
export {
  getSuppressionUsage,
  mergeSuppressionUsage,
  resetSuppressionUsage,
  type SuppressionUsage,
} from '../findings/suppression-usage.ts'
export { formatStackWithExcerpt } from '../report/excerpt.ts'
export { readFrameSource } from '../report/frame-source.ts'
