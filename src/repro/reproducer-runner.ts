import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { compileSources } from '../build/compile-sources.ts'
import type { BuildInputs } from '../build/inputs.ts'
import { runCommand } from '../build/toolchain.ts'
import { findValgrind } from '../checkers/memcheck/valgrind.ts'
import { MemvetError } from '../errors.ts'
import type { Finding } from '../findings/finding.ts'
import { readSuppressions } from '../findings/suppressions.ts'
import { isSystemHeader } from '../options.ts'
import { FileOverlay } from '../overlay/file-overlay.ts'
import { loadExeca } from '../package.ts'
import { readReports } from '../report/read-reports.ts'
import type { TracedLibrary } from '../session/host-state/trace.ts'
import {
  type BuildWorkarounds,
  getLinkFlags,
  getProgramFlags,
  getValgrindFlags,
  isSanitised,
  isStillReachable,
  listSeparateSources,
  SANITIZER_OPTIONS,
} from './commands.ts'
import { type ObservedFinding, parseSanitizerReports, VERIFICATION_FILE } from './observed-findings.ts'
import { NOT_REACHED_EXIT_CODE } from './program-generator.ts'
import { Redaction } from './redaction.ts'

export interface RunOutcome {
  observedFindings: ObservedFinding[]
  /** Why the program could not be verified, phrased as the end of a sentence. */
  unverifiedReason?: string
  /** The stderr of the program and its checker. */
  log: string
}

/** Added to the timeout of one call, to cover the checker's start-up and the earlier calls. */
const RUN_TIMEOUT_MARGIN_MS = 10_000
const MAX_LOG_BYTES = 1 << 26
const LOG_DRAIN_TIMEOUT_MS = 2000

/** Builds programs and runs them under the plain checker, as the recipient will. */
export class ReproducerRunner {
  readonly workarounds: BuildWorkarounds = { warnings: new Set(), inlines: new Set(), overridesDuplicates: false }
  readonly #library: TracedLibrary
  readonly #finding: Finding | undefined
  readonly #directory = mkdtempSync(join(tmpdir(), 'memvet-repro-'))
  readonly #program = join(this.#directory, 'program')
  /** The compiled sources, by their flags. */
  readonly #objects = new Map<string, string[]>()

  constructor(library: TracedLibrary, finding: Finding | undefined) {
    this.#library = library
    this.#finding = finding
  }

  /** `generateSource` returns the program's text, with the workarounds that are known so far. */
  async buildAndRun(generateSource: () => string, redaction: Redaction = new Redaction()): Promise<RunOutcome> {
    const diagnostic = await this.buildProgram(generateSource, redaction)
    return diagnostic
      ? { observedFindings: [], unverifiedReason: `it does not build: ${diagnostic}`, log: '' }
      : this.#runProgram(redaction)
  }

  /** Builds the program, adding workarounds as needed. Returns the compiler's first error, if one remains. */
  async buildProgram(
    generateSource: () => string,
    redaction: Redaction = new Redaction(),
  ): Promise<string | undefined> {
    const inputs = redaction.redactInputs(this.#library.built.inputs)
    const source = join(this.#directory, VERIFICATION_FILE)
    const objects = await this.#compileSources(inputs).catch((error) => {
      // A macro's placeholder may not compile.
      if (error instanceof MemvetError && redaction.withheld.length > 0) return undefined
      throw error
    })
    if (!objects) return 'a source does not compile without an environment value'
    const directories = inputs.headers
      .filter((header) => !isSystemHeader(header))
      .flatMap((header) => ['-iquote', dirname(header)])
    const flags = [...getProgramFlags(inputs.cflags), ...directories, '-Wall', '-o', this.#program]
    for (;;) {
      writeFileSync(source, generateSource())
      const args = [...flags, source, ...objects, ...getLinkFlags(inputs, this.workarounds)]
      const { ok, stderr } = await runCommand(inputs.compiler, args, inputs.base)
      const hasNewWorkaround = this.#addWorkarounds(stderr)
      if (ok) return undefined
      if (!hasNewWorkaround) return /(error|undefined reference)\b.*/.exec(stderr)?.[0] ?? stderr.split('\n')[0]
    }
  }

  close(): void {
    rmSync(this.#directory, { recursive: true, force: true })
  }

  /** Unless a macro has been redacted, the object files are already in the cache. */
  async #compileSources(inputs: BuildInputs): Promise<string[]> {
    const key = JSON.stringify([inputs.cflags, ...inputs.sourceFlags.values()])
    const objects =
      this.#objects.get(key) ??
      (await compileSources({ ...inputs, sources: listSeparateSources(inputs) })).map(({ path }) => path)
    this.#objects.set(key, objects)
    return objects
  }

  #addWorkarounds(stderr: string): boolean {
    const { workarounds } = this
    const { warnings, inlines } = workarounds
    const countWorkarounds = (): number => warnings.size + inlines.size + Number(workarounds.overridesDuplicates)
    const previousCount = countWorkarounds()
    for (const [, warning] of stderr.matchAll(/ (?:warning|error): .* \[(-W[\w+#-]+)=?\]$/gm))
      warnings.add(warning as string)
    const { symbols } = this.#library.built.header
    for (const [, name] of stderr.matchAll(/undefined (?:reference to .|symbol: )(\w+)/g))
      if (symbols.some((symbol) => symbol.name === name && symbol.uses)) inlines.add(name as string)
    workarounds.overridesDuplicates ||= /multiple definition|duplicate symbol/.test(stderr)
    return countWorkarounds() > previousCount
  }

  async #runProgram(redaction: Redaction): Promise<RunOutcome> {
    const library = this.#library
    const { settings } = library
    const path = join(this.#directory, 'log')
    const checkerFlags = ['--command-line-only=yes', '--vgdb=no', '--fullpath-after=', '--num-callers=50']
    const [command = '', ...args] = isSanitised(library)
      ? [this.#program]
      : [findValgrind(), ...checkerFlags, ...getValgrindFlags(library, this.#finding), this.#program]
    // The recipient's environment lacks a withheld variable, even if this process has it too.
    const inherited = Object.entries(process.env).filter(([name]) => !(name in settings.env))
    // The program may take an error path, or lack a call or a variable that selected its files.
    const overlay = new FileOverlay()
    const contained = overlay.wrapCommand(command, [command, ...args], settings.cwd)
    const subprocess = loadExeca().execa(contained.file, contained.args, {
      env: {
        ...Object.fromEntries(inherited),
        ...SANITIZER_OPTIONS,
        ...Object.fromEntries(redaction.getVariables(settings)),
      },
      extendEnv: false,
      stdio: ['ignore', 'ignore', 'pipe'],
      maxBuffer: MAX_LOG_BYTES,
      stripFinalNewline: false,
      timeout: settings.timeout + RUN_TIMEOUT_MARGIN_MS,
      killSignal: 'SIGKILL',
      reject: false,
    })
    // A daemon that the library has forked would keep the pipe open.
    subprocess.nodeChildProcess.once('exit', () =>
      setTimeout(() => subprocess.stderr.destroy(), LOG_DRAIN_TIMEOUT_MS).unref(),
    )
    const { exitCode, timedOut, stderr: log } = await subprocess
    const unsupportedReason = overlay.findUnsupportedReason() ?? /^memvet: (cannot contain .*)/.exec(log)?.[1]
    overlay.close()
    if (unsupportedReason)
      return { observedFindings: [], unverifiedReason: `it cannot run on private files: ${unsupportedReason}`, log: '' }
    writeFileSync(path, log)
    const outcome = isSanitised(library)
      ? { observedFindings: parseSanitizerReports(log) }
      : this.#readValgrindLog(path)
    const emptyStacks = { stack: [], related: [] }
    if (timedOut) return { observedFindings: [...outcome.observedFindings, { kind: 'timeout', ...emptyStacks }], log }
    const hasCrashed = exitCode === undefined || outcome.observedFindings.some(({ kind }) => kind === 'crash')
    if (this.#finding?.kind === 'exit' && !hasCrashed && exitCode !== NOT_REACHED_EXIT_CODE)
      outcome.observedFindings.push({ kind: 'exit', ...emptyStacks })
    return { ...outcome, log }
  }

  #readValgrindLog(path: string): Omit<RunOutcome, 'log'> {
    const finding = this.#finding
    const { findings, unchecked } = readReports([path], {
      leakKinds: [
        'definite',
        'possible',
        ...(finding?.kind === 'fd-leak' ? (['descriptor'] as const) : []),
        ...(isStillReachable(finding) ? (['reachable'] as const) : []),
      ],
      suppressions: this.#library.settings.suppressions.flatMap(readSuppressions),
    })
    return { observedFindings: findings, unverifiedReason: unchecked?.[0]?.replace(/^.*?: /, '') }
  }
}
