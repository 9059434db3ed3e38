import { createHash } from 'node:crypto'
import { isAbsolute, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { CodeFlow, Location, Log, Notification, Result } from 'sarif'
import { type Bug, groupBugs } from '../findings/bugs.ts'
import { type FindingKind, type Frame, findSourceFrame } from '../findings/finding.ts'
import { escapeControlCharacters, formatRawHeadline, shortenPath } from '../findings/format-findings.ts'
import { findRepositoryRoot } from '../findings/project-files.ts'
import { getPackageVersion } from '../package.ts'
import { readFrameSource } from './frame-source.ts'
import { formatJsonChunks } from './json.ts'
import { getTestTitles, type Report, type ReportedFinding } from './report.ts'

const RULE_DESCRIPTIONS: Record<FindingKind, string> = {
  'invalid-read': 'A read outside any live block',
  'invalid-write': 'A write outside any live block',
  'invalid-free': 'A free of memory that is not a live block',
  'mismatched-free': 'A block freed with the wrong function',
  uninitialised: 'A use of uninitialised memory',
  overlap: 'A copy between overlapping ranges',
  leak: 'A block that is never freed',
  'fd-leak': 'A descriptor that is never closed',
  'undefined-behaviour': 'Undefined behaviour',
  crash: 'A crash',
  exit: 'The library ended its process',
  timeout: 'A call that did not return',
  other: 'Another error from the checker',
}

/** SARIF reads `[text](target)` in a message as a link, and `{0}` as a placeholder. A backslash escapes. */
function toSarifMessage(text: string): { text: string } {
  return { text: text.replace(/[\\[\]]/g, '\\$&').replace(/[{}]/g, '$&$&') }
}

/** Formats SARIF 2.1.0 for GitHub code scanning. Test file paths are relative to `baseDirectory`. */
export function formatSarifChunks(report: Report, baseDirectory: string): Iterable<string> {
  const root = findRepositoryRoot(baseDirectory) ?? baseDirectory
  const toRepositoryPath = (file: string): string => shortenPath(resolve(baseDirectory, file), root)
  const toLocation = ({ file, line, function: name }: Frame): Location => {
    const path = file && toRepositoryPath(file)
    const artifactLocation =
      path &&
      (isAbsolute(path)
        ? { uri: pathToFileURL(path).href }
        : { uri: path.split('/').map(encodeURIComponent).join('/'), uriBaseId: '%SRCROOT%' })
    return {
      physicalLocation: artifactLocation ? { artifactLocation, region: { startLine: line || 1 } } : undefined,
      logicalLocations: name ? [{ name, kind: 'function' }] : undefined,
    }
  }
  const findRepositoryFrame = (frames: Frame[]): Frame | undefined =>
    frames.find(({ file, line }) => file && line && !isAbsolute(toRepositoryPath(file)))
  // GitHub ignores `stacks`. It shows each code flow as a path, in which every step must have a file.
  const toCodeFlow = (entry: { message: string; stack: Frame[] }): CodeFlow[] => {
    const frames = entry.stack.filter((frame) => findRepositoryFrame([frame]))
    const locations = frames.map((frame, depth) => {
      const name = frame.function ?? 'unknown function'
      return {
        location: { ...toLocation(frame), message: toSarifMessage(depth === 0 ? `${name}: ${entry.message}` : name) },
      }
    })
    if (locations.length === 0) return []
    return [{ message: toSarifMessage(entry.message), threadFlows: [{ locations: locations.toReversed() }] }]
  }
  const identityCounts = new Map<string, number>()

  const toResult = (bug: Bug<ReportedFinding>): Result => {
    const { finding } = bug
    const { kind, stack, related, test } = finding
    // GitHub drops a result that has no file in the repository.
    const primaryFrame =
      findRepositoryFrame([stack, ...related.map((entry) => entry.stack)].flat()) ??
      (test ? { file: test.file, line: 1 } : (findSourceFrame(finding) ?? { file: stack[0]?.object ?? 'unknown' }))
    // The fingerprint uses the line's text, not its number, so that an edit above the line keeps the same alert.
    const code = readFrameSource(primaryFrame)?.split('\n')[(primaryFrame.line ?? 1) - 1]?.replace(/\s+/g, '')
    const identity = JSON.stringify([
      kind,
      toRepositoryPath(primaryFrame.file ?? ''),
      primaryFrame.function,
      code,
      kind === 'leak' && stack.map((frame) => frame.function),
    ])
    identityCounts.set(identity, (identityCounts.get(identity) ?? 0) + 1)
    const fingerprint = `${createHash('sha256').update(identity).digest('hex').slice(0, 16)}:${identityCounts.get(identity)}`
    const tests = getTestTitles(bug)
    const relatedLocations = related.flatMap((entry, id) => {
      const frame = findRepositoryFrame(entry.stack)
      return frame ? { id, ...toLocation(frame), message: toSarifMessage(entry.message) } : []
    })
    // GitHub shows a related location only if the message links to it.
    const lines = [
      toSarifMessage(escapeControlCharacters(formatRawHeadline(finding))).text,
      ...relatedLocations.map(({ id, message: { text } }) => `[${escapeControlCharacters(text)}](${id})`),
      ...(tests.length > 0 ? [toSarifMessage(`In: ${tests.slice(0, 10).join(', ')}`).text] : []),
    ]
    const stacks = [{ message: finding.message, stack }, ...related].filter((entry) => entry.stack.length > 0)
    return {
      ruleId: kind,
      level: finding.severity,
      message: { text: lines.join('\n') },
      locations: [toLocation(primaryFrame)],
      partialFingerprints: { primaryLocationLineHash: fingerprint },
      occurrenceCount: bug.occurrences.length,
      relatedLocations,
      codeFlows: stacks.flatMap(toCodeFlow),
      stacks: stacks.map((entry) => ({
        message: toSarifMessage(entry.message),
        frames: entry.stack.map((frame) => ({ location: toLocation(frame), module: frame.object })),
      })),
    }
  }

  const rules = Object.entries(RULE_DESCRIPTIONS).map(([id, text]) => ({
    id,
    shortDescription: { text },
    fullDescription: { text: `${text}.` },
    help: { text: `${text}. The result's paths show where it happened, and where the block was allocated and freed.` },
  }))
  const notifications = report.unchecked?.map(
    (reason): Notification => ({ level: 'error', message: toSarifMessage(reason) }),
  )
  const run = {
    tool: { driver: { name: 'memvet', version: getPackageVersion(), rules } },
    invocations: [{ executionSuccessful: report.complete, toolExecutionNotifications: notifications }],
  }
  const createLog = (results: unknown[]): Log => ({
    $schema: 'https://json.schemastore.org/sarif-2.1.0.json',
    version: '2.1.0',
    runs: [{ ...run, results: results as Result[] }],
  })
  return formatJsonChunks(createLog, groupBugs(report.findings), toResult)
}
