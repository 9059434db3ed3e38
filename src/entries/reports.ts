/** Reading and writing reports. */

export { readSuppressions, SUPPRESSIONS_OUTPUT } from '../findings/suppressions.ts'
export { formatAnnotations } from '../report/annotations.ts'
export { type Coverage, mergeCoverage } from '../report/coverage.ts'
export {
  type FileFormat,
  FORMATS,
  type Format,
  formatReportChunks,
  REPORT_OUTPUT,
  writeReport,
} from '../report/formats.ts'
export { generateSuppressions } from '../report/new-suppressions.ts'
export { readReports } from '../report/read-reports.ts'
export { hasFailed, type Report } from '../report/report.ts'
export type { LogFilter } from '../report/report-builder.ts'
export type { ReportedTest } from '../report/reported-tests.ts'
export { findSelectionIncompleteReasons, type Shard } from '../report/shards.ts'
export { createColours, formatBriefReport, formatFailures, formatFinding } from '../report/text.ts'
