import { once } from 'node:events'
import { join } from 'node:path'
import type { REPLServer } from 'node:repl'
import { PassThrough } from 'node:stream'
import { inspect } from 'node:util'
import type { Command } from 'commander'
import type { LoadOptions } from '../../src/entries/basics.ts'
import {
  type ErrorCode,
  getErrorMessage,
  isMemoryChecker,
  MemvetError,
  requireLazily,
  wrapSystemError,
} from '../../src/entries/basics.ts'
import { formatDeclaration, getHomeDirectory } from '../../src/entries/builds.ts'
import {
  closeSession,
  configureRunner,
  type LoadedLibrary,
  loadSession,
  resolveSettings,
  Scope,
} from '../../src/entries/checks.ts'
import { type Finding, isError, MemoryError, toPrintable } from '../../src/entries/findings.ts'
import { createColours, formatFinding } from '../../src/entries/reports.ts'
import { addLibraryFlags, type LibraryFlags, toLoadOptions } from './library-flags.ts'
import { addCommand, EXIT_STATUS } from './output.ts'
import { captureRecording, selectRootCauses, startRecording, writeReproducer } from './repro.ts'
import { getScriptGlobals } from './script.ts'

/** After an error with one of these codes, the session cannot be reported as clean. */
const UNCHECKED_ERROR_CODES: ErrorCode[] = ['CHECKER_FAILED', 'SYSTEM_REFUSED', 'CACHE_UNUSABLE']

export function addReplCommand(program: Command): void {
  addLibraryFlags(
    addCommand(program, 'repl', 'call a library line by line, and see findings as they happen', 'stack.h stack.c'),
  ).action(async (inputs: string[], flags: LibraryFlags) => {
    const options = toLoadOptions(inputs, flags)
    // Record from the start, since `.repro` is requested only after a finding.
    await startRecording()
    await new Repl(options, await loadSession(resolveSettings(options))).run()
  })
}

/** Returns an empty path, which disables history, if the user has no home directory. */
function getHistoryPath(): string {
  const home = getHomeDirectory()
  return process.env.MEMVET_HISTORY ?? (home ? join(home, '.memvet_history') : '')
}

class Repl {
  readonly #options: LoadOptions
  readonly #colours = createColours(process.stdout)
  #loadedLibrary: LoadedLibrary
  #scope = new Scope({ kind: 'setup' })
  /** The first bug of the latest input line that had any. */
  #latestBug: Finding | undefined
  /** The running asynchronous command. Lines that arrive meanwhile, such as pasted lines, wait for it. */
  #pendingCommand: Promise<void> | undefined
  #onPrompt: (() => void) | undefined

  constructor(options: LoadOptions, loadedLibrary: LoadedLibrary) {
    this.#options = options
    this.#loadedLibrary = loadedLibrary
  }

  async run(): Promise<void> {
    const { checker } = this.#loadedLibrary.session.settings
    console.log(
      `memvet, ${isMemoryChecker(checker) ? `checking with ${checker}` : 'checking nothing'}. C names are in scope. Try Tab, .doc <name>, .leaks, .repro and .reload.`,
    )
    // A preview would call C while the line is still being typed.
    // node:repl is loaded lazily, since it would slow the start of every other command.
    const { start } = requireLazily('node:repl') as typeof import('node:repl')
    const pipedInput = process.stdin.isTTY ? undefined : new PassThrough()
    const server = start({
      input: pipedInput ?? process.stdin,
      output: process.stdout,
      prompt: 'memvet> ',
      preview: false,
      ignoreUndefined: true,
      useColors: this.#colours.isColorSupported,
      writer: (value) => this.#formatResult(value),
    })
    if (server.terminal) server.setupHistory(getHistoryPath(), () => {})
    this.#defineGlobals(server)
    this.#queueLines(server)
    const displayPrompt = server.displayPrompt.bind(server)
    server.displayPrompt = (preserveCursor) => {
      this.#reportPendingFindings()
      displayPrompt(preserveCursor)
      this.#onPrompt?.()
    }
    const defineCommand = (name: string, help: string, action: (argument: string) => void): void =>
      server.defineCommand(name, {
        help,
        action: (argument) => {
          this.#runCatchingErrors(() => action(argument.trim()))
          if (!this.#pendingCommand) server.displayPrompt()
        },
      })
    defineCommand('leaks', 'Show what would leak if every pointer were dropped now', () => this.#showLeaks())
    defineCommand('doc', "Show a C name's declaration and comment", (name) => this.#showDoc(name))
    defineCommand('reload', 'Rebuild the library and start it afresh', () => {
      this.#pendingCommand = this.#reloadLibrary(server)
    })
    defineCommand(
      'repro',
      'Write the calls behind the latest finding as a C program, to a file if one is named',
      (path) => {
        this.#pendingCommand = this.#generateReproducer(path || undefined).finally(() => this.#resumePrompt(server))
      },
    )
    server.on('reset', () => this.#defineGlobals(server))
    server.on('exit', async () => {
      while (this.#pendingCommand) await this.#pendingCommand
      this.#runCatchingErrors(() => this.#closeLibrary(false))
    })
    if (pipedInput) await this.#forwardStdinLines(server, pipedInput)
  }

  /** Forwards one line for each prompt, because the REPL closes at EOF even if lines are still being evaluated. */
  async #forwardStdinLines(server: REPLServer, input: PassThrough): Promise<void> {
    const { createInterface } = requireLazily('node:readline') as typeof import('node:readline')
    const exited = once(server, 'exit').then(() => true)
    for await (const line of createInterface({ input: process.stdin, crlfDelay: Number.POSITIVE_INFINITY })) {
      const prompted = Promise.withResolvers<boolean>()
      this.#onPrompt = () => prompted.resolve(false)
      input.write(`${line}\n`)
      if (await Promise.race([prompted.promise, exited])) break
    }
    input.end()
  }

  #queueLines(server: REPLServer): void {
    const [evaluate] = server.listeners('line') as [(line: string) => void]
    const handleLine = (line: string): void => {
      if (this.#pendingCommand) void this.#pendingCommand.then(() => handleLine(line))
      else evaluate.call(server, line)
    }
    server.removeListener('line', evaluate).on('line', handleLine)
  }

  #defineGlobals({ context }: REPLServer): void {
    const { library } = this.#loadedLibrary
    configureRunner({ ambientScope: this.#scope })
    Object.assign(context, getScriptGlobals(library))
    for (const name of Object.getOwnPropertyNames(library)) {
      const set = (value: unknown): void => {
        library[name] = value
      }
      // A variable that the user has declared keeps its name.
      Reflect.defineProperty(context, name, { get: () => library[name], set, configurable: true })
    }
  }

  #formatResult(result: unknown): string {
    const value = wrapSystemError(result)
    if (value instanceof MemoryError) return value.name
    if (value instanceof Error) return `${value.name}: ${value.message}`
    return inspect(value, { colors: this.#colours.isColorSupported })
  }

  #printFindings(findings: Finding[]): void {
    for (const finding of findings) console.log(formatFinding(finding, this.#colours))
    this.#latestBug = selectRootCauses(findings)[0] ?? this.#latestBug
  }

  #reportFindings(findings: Finding[]): void {
    this.#printFindings(findings)
    if (findings.some(isError)) process.exitCode = EXIT_STATUS.findings
  }

  /** Also takes a checkpoint, so that crash recovery restores the state at the end of the latest line. */
  #reportPendingFindings(): void {
    this.#runCatchingErrors(() => this.#loadedLibrary.session.checkpoint())
    this.#reportFindings(this.#scope.findings.splice(0))
    if (this.#scope.failures.splice(0).length > 0) process.exitCode ||= EXIT_STATUS.unchecked
  }

  #showLeaks(): void {
    const findings = this.#loadedLibrary.session.previewLeaks()
    console.log(
      findings.length > 0
        ? 'Still allocated, and held only by JavaScript:'
        : 'No leaks: nothing would be lost if every pointer were dropped now.',
    )
    this.#printFindings(findings)
  }

  #showDoc(name: string): void {
    const entry = this.#loadedLibrary.bindingModel.exports.get(name)
    if (!entry) console.log(name ? `The header has no function or global named ${name}.` : 'Usage: .doc <name>')
    else
      console.log(
        toPrintable([`${formatDeclaration(entry.getType(), name)};`, entry.symbol.doc ?? ''].join('\n').trim()),
      )
  }

  async #reloadLibrary(server: REPLServer): Promise<void> {
    try {
      configureRunner({ ambientScope: undefined })
      const loadedLibrary = await loadSession(resolveSettings(this.#options))
      this.#closeLibrary(true)
      this.#loadedLibrary = loadedLibrary
      this.#scope = new Scope({ kind: 'setup' })
      this.#latestBug = undefined
      console.log('Reloaded. Pointers from before are no longer valid.')
    } catch (error) {
      console.log(`${getErrorMessage(wrapSystemError(error))}\nThe library from before is still loaded.`)
    }
    this.#defineGlobals(server)
    this.#resumePrompt(server)
  }

  /** With no finding so far, reproduces the first leak that exiting would report, or else all the calls. */
  async #generateReproducer(path: string | undefined): Promise<void> {
    try {
      const bug = this.#latestBug ?? selectRootCauses(this.#loadedLibrary.session.previewLeaks())[0]
      captureRecording(this.#loadedLibrary)
      console.log(await writeReproducer(bug, path))
    } catch (error) {
      console.log(getErrorMessage(wrapSystemError(error)))
    }
  }

  #resumePrompt(server: REPLServer): void {
    this.#pendingCommand = undefined
    server.displayPrompt()
  }

  /** With `ignoresHeldPointers`, blocks that JS still points to are not reported as leaks. */
  #closeLibrary(ignoresHeldPointers: boolean): void {
    this.#scope.end(ignoresHeldPointers)
    this.#reportFindings([...this.#scope.findings, ...closeSession(this.#loadedLibrary.session, ignoresHeldPointers)])
    for (const { message } of this.#loadedLibrary.session.takeIncompleteReasons()) {
      console.log(message)
      process.exitCode ||= EXIT_STATUS.unchecked
    }
  }

  #runCatchingErrors(action: () => void): void {
    try {
      action()
    } catch (thrown) {
      const error = wrapSystemError(thrown)
      if (!(error instanceof MemvetError)) throw error
      console.log(error.message)
      if (UNCHECKED_ERROR_CODES.includes(error.code)) process.exitCode ||= EXIT_STATUS.unchecked
    }
  }
}
