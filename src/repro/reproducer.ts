import { resolve } from 'node:path'
import { isMemoryChecker } from '../checkers/descriptors.ts'
import { MemvetError } from '../errors.ts'
import { type Finding, isLeak } from '../findings/finding.ts'
import { describeFrame, describeStack, formatHeadline, shortenPath, toPrintable } from '../findings/format-findings.ts'
import { createBindingModel } from '../library/bindings/binding-model.ts'
import { type OutputKind, writeOutputFile } from '../output-file.ts'
import { formatCount } from '../text.ts'
import { formatComment } from './c-text.ts'
import { formatCommands, isSanitised, isStillReachable, usesBundledHeaders } from './commands.ts'
import { isInProgramCode, type ObservedFinding } from './observed-findings.ts'
import { getEnclosingTest, type Recording } from './recorder.ts'
import { listEnvironmentItems, Redaction } from './redaction.ts'
import { ReproducerRunner } from './reproducer-runner.ts'
import { type AttemptResult, countCalls, ReproducerSearch, type ShrinkMode } from './search.ts'

/** A C program that makes recorded calls. */
export interface Reproducer {
  path: string
  text: string
  calls: number
  /** A sentence that says whether the program behaved as expected under the plain checker. */
  verdict: string
  /** What the program does not replay, and other caveats for its reader. */
  notes: string[]
}

const HEADER_PREFIX = 'These calls were recorded by memvet'

const UNCERTAIN_LEAK_VERDICT =
  'Not confirmed: it leaks from the same place, but perhaps only because of what it does not replay.'

/** With no `finding`, the program makes all the calls, and is expected to be clean. */
export async function makeReproducer(
  recording: Recording,
  finding: Finding | undefined,
  { path, shrinks }: { path: string; shrinks: ShrinkMode },
): Promise<Reproducer> {
  const input = { ...recording, finding, bindingModel: createBindingModel(recording.built, recording.settings) }
  const runner = new ReproducerRunner(recording, finding)
  try {
    const search = new ReproducerSearch(input, runner)
    const attempt = await search.findBestAttempt(shrinks).catch((error) => createUnverifiedAttempt(search, error))
    const { plan } = attempt
    const { redaction = new Redaction() } = plan
    // Only the warnings of the chosen program need to be disabled.
    if (runner.workarounds.warnings.size > 0) {
      runner.workarounds.warnings.clear()
      await runner.buildProgram(() => search.generateProgram(plan).text, redaction)
    }
    const { text, incompleteReasons } = search.generateProgram(plan)
    // A leak is identified only by its allocation stack, and a program that took another path may leak that block too.
    const isUncertain = attempt.match !== undefined && isLeak(attempt.match) && incompleteReasons.length > 0
    const verdict = isUncertain
      ? UNCERTAIN_LEAK_VERDICT
      : formatVerdict(attempt, search.isConfirmed(attempt), finding, isSanitised(recording))
    const notes = [
      ...incompleteReasons.map((reason) => `Not replayed: ${reason}`),
      ...listNotes(recording, finding, attempt),
      ...search.notes,
    ]
    const commands = formatCommands(recording, finding, resolve(path), runner.workarounds, redaction)
    notes.push(...redaction.createNotes(recording.settings, text, commands))
    const fullRedaction = new Redaction(listEnvironmentItems(recording.settings))
    const redactComment = (line: string): string => fullRedaction.redactComment(line)
    // The header comment escapes and truncates arguments, so redaction would not match a value in one.
    const hasValueInData = search.listUsedItems(search.fullPlan).some(({ kind }) => kind === 'value')
    const described =
      finding?.call && hasValueInData ? { ...finding, call: { ...finding.call, args: ['...'] } } : finding
    const headerLines = [
      ...describeOrigin(recording, described, redactComment),
      '',
      'To build it and run it:',
      ...commands.map((command) => `  ${command}`),
      '',
      // `unverifiedReason` quotes the output of the compiler or the checker.
      attempt.unverifiedReason ? redactComment(verdict) : verdict,
      ...notes,
    ]
    return {
      path: resolve(path),
      text: `${formatComment(headerLines)}\n\n${text}`,
      calls: countCalls(plan),
      verdict,
      notes,
    }
  } finally {
    runner.close()
  }
}

export const REPRODUCER_OUTPUT: OutputKind = {
  description: "a reproducer of memvet's",
  signature: new RegExp(`^/\\*\\n \\* ${HEADER_PREFIX}`),
  sourceExtension: '.c',
}

export function saveReproducer({ path, text }: Reproducer): void {
  writeOutputFile(path, REPRODUCER_OUTPUT, [text])
}

/** The message that reports a saved reproducer to the user. */
export function describeReproducer({ path, calls, verdict, notes }: Reproducer): string {
  const lines = [`Wrote ${shortenPath(path)}, with ${formatCount(calls, 'call')}. ${verdict}`, ...notes]
  return toPrintable(lines.join('\n  '))
}

/** The program is still useful when memvet cannot run it. */
function createUnverifiedAttempt(search: ReproducerSearch, error: unknown): AttemptResult {
  if (!(error instanceof MemvetError)) throw error
  const plan = { ...search.fullPlan, redaction: new Redaction(search.listUsedItems(search.fullPlan)) }
  return {
    plan,
    match: undefined,
    unexpectedFindings: [],
    observedFindings: [],
    log: '',
    unverifiedReason: error.message,
  }
}

function describeOrigin(
  { scope, settings }: Recording,
  finding: Finding | undefined,
  redact: (text: string) => string,
): string[] {
  const test = scope?.testName && redact(scope.testName)
  const origin = `${HEADER_PREFIX}${test ? ` in the test ${JSON.stringify(test)}` : ''}`
  if (!finding)
    return [isMemoryChecker(settings.checker) ? `${origin}, and had no finding.` : `${origin}, with no checker.`]
  const summary = formatHeadline({ ...finding, message: finding.summary ?? finding.message })
  const related = finding.related.flatMap(({ message, stack }) => [message, ...describeStack(stack)])
  const details = [`${finding.kind}: ${summary}`, ...describeStack(finding.stack), ...related]
  return [`${origin}, which found:`, '', ...details.map(redact)]
}

function formatVerdict(
  attempt: AttemptResult,
  isConfirmed: boolean,
  finding: Finding | undefined,
  isAsan: boolean,
): string {
  const checker = isAsan ? 'AddressSanitizer' : 'Valgrind'
  const { unverifiedReason, unexpectedFindings } = attempt
  const others = [...new Set(unexpectedFindings.map(describeObservedFinding))].join(', ')
  if (isConfirmed && !finding) return `Confirmed: it is clean under ${checker}.`
  if (isConfirmed) return `Confirmed: ${checker} shows the finding${others ? `, but also ${others}` : ''}.`
  if (unverifiedReason) return `Not confirmed: ${unverifiedReason}`
  if (!finding) return `Not confirmed: ${checker} shows ${others}.`
  return `Not confirmed: ${checker} does not show the finding${others ? `, but shows ${others}` : ''}.`
}

function describeObservedFinding(observed: ObservedFinding): string {
  const frame = observed.stack.find(({ file }) => file) ?? observed.stack[0]
  return frame
    ? `${observed.kind} in ${isInProgramCode(observed) ? 'the program itself' : describeFrame(frame)}`
    : observed.kind
}

function listNotes(recording: Recording, finding: Finding | undefined, { match }: AttemptResult): string[] {
  const notes: string[] = []
  if ((getEnclosingTest(recording.scope)?.participants.size ?? 0) > 1)
    notes.push('Not replayed: the calls to other loaded libraries, each of which ran in a process of its own.')
  if (isStillReachable(finding))
    notes.push('The library still points to these blocks, so they are listed as "still reachable".')
  if (finding?.kind === 'overlap' && !match)
    notes.push('With most versions of glibc, plain Valgrind misses an overlapping memcpy. -fsanitize=address shows it.')
  if (recording.settings.project)
    notes.push("The commands name memvet's build of the project. On another machine, name your own build of it.")
  if (usesBundledHeaders(recording)) notes.push('The library includes sclib.h, which must be sent with it.')
  return notes
}
