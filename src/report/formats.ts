import { type OutputKind, writeOutputFile } from '../output-file.ts'
import { formatHtml } from './html.ts'
import { formatJsonChunks } from './json.ts'
import { formatJunit } from './junit.ts'
import { formatLcovChunks } from './lcov.ts'
import type { Report } from './report.ts'
import { formatSarifChunks } from './sarif.ts'
import { createColours, formatText } from './text.ts'

export const FORMATS = ['text', 'json', 'sarif', 'junit', 'html'] as const
export type Format = (typeof FORMATS)[number]
/** An lcov file contains only coverage, so it is written in addition to a report, never instead of one. */
export type FileFormat = Format | 'lcov'

const SIGNATURES: Record<FileFormat, RegExp> = {
  text: /(^|\n)memvet: .*\bchecked\b.*\n$/,
  json: /^\{\s*"version":\s*\d+,\s*"checker"/,
  sarif: /^\{\s*"\$schema":\s*"[^"]*sarif/,
  junit: /^<\?xml[^>]*>\s*<testsuites?\b/,
  html: /^<!doctype html>[\s\S]*<title>memvet report</,
  lcov: /^(TN:.*\n)?SF:/,
}

/** A report in one format may overwrite a report in another. */
export const REPORT_OUTPUT: OutputKind = {
  description: 'a report',
  signature: new RegExp(
    Object.values(SIGNATURES)
      .map(({ source }) => source)
      .join('|'),
  ),
}

/**
 * Returns the report's text as chunks to write in order. Test file paths are relative to `baseDirectory`.
 * The text format is coloured only if `terminal` is given.
 */
export function formatReportChunks(
  report: Report,
  format: Format,
  baseDirectory: string,
  terminal?: NodeJS.WriteStream,
): Iterable<string> {
  if (format === 'json') return formatJsonChunks((findings) => ({ ...report, findings }), report.findings)
  if (format === 'sarif') return formatSarifChunks(report, baseDirectory)
  if (format === 'junit') return [formatJunit(report)]
  return [format === 'html' ? formatHtml(report) : formatText(report, createColours(terminal))]
}

export function writeReport(report: Report, format: FileFormat, baseDirectory: string, path: string): void {
  const chunks =
    format === 'lcov'
      ? formatLcovChunks(report.coverage?.files ?? [])
      : formatReportChunks(report, format, baseDirectory)
  writeOutputFile(path, REPORT_OUTPUT, chunks)
}
