import { AsyncLocalStorage } from 'node:async_hooks'
import type { MemvetError } from '../../errors.ts'
import type { Finding } from '../../findings/finding.ts'
import type { HeapSnapshot, RawFinding } from '../../findings/raw-finding.ts'
import type { SweepRole } from './sweep-role.ts'

/** The interface of a library to the scopes that use it. */
export interface ScopeParticipant {
  /** Releases the roots of `scope`, and adds its leaks to its findings. */
  endScope(scope: Scope, failed: boolean): void
  /** The blocks that are allocated and not lost. */
  getLiveBlocks(): HeapSnapshot
  toFindings(rawFindings: RawFinding[]): Finding[]
}

export interface ScopeOptions {
  /** `setup` is a file's top level or a suite's hooks. */
  kind: 'library' | 'setup' | 'test' | 'check'
  parent?: Scope
  name?: string
  /** Runs in a fork of each library's process, which is discarded when the scope ends. */
  isolated?: boolean
  /** A crash is expected, so each library first takes a snapshot, which preserves the state of earlier scopes. */
  expectsCrash?: boolean
  /** A crash is unlikely, but is no failure. A library takes a snapshot only if its state matters at exit. */
  allowsCrash?: boolean
  /** For an isolated scope: its role in a sweep. */
  sweep?: SweepRole
  /**
   * For an isolated scope whose host runs no code and is only forked: later scopes with this key may reuse the host.
   */
  templateKey?: string
}

const MAX_FINDING_COUNT = 10_000

/** An interval of execution that owns pointers, and to which the leaks in that interval are attributed. */
export class Scope {
  readonly options: ScopeOptions
  readonly findings: Finding[] = []
  /** Why the scope could not be checked. Catching the error does not make the scope clean. */
  readonly failures: MemvetError[] = []
  /** The findings of matchers that failed in this scope, for the report if its test fails. */
  readonly matcherFindings: Finding[] = []
  readonly participants = new Set<ScopeParticipant>()
  /** The nearest scope, itself or one around it, that is isolated. */
  readonly isolation: Scope | undefined
  /** These counts include nested scopes once those have ended. */
  checkedCalls = 0
  uncheckedCalls = 0
  ended = false

  constructor(options: ScopeOptions) {
    this.options = options
    this.isolation = options.isolated ? this : options.parent?.isolation
  }

  /** The innermost scope that has not ended, of those whose `run` the caller is in. */
  static getRunning(): Scope | undefined {
    let scope = storage.getStore()
    while (scope?.ended) scope = scope.options.parent
    return scope
  }

  get isSetUp(): boolean {
    return this.options.kind === 'library' || this.options.kind === 'setup'
  }

  /** The enclosing test or outermost `check`. For set-up, the scope itself. */
  get outermostChecked(): Scope {
    const { parent } = this.options
    return parent && !parent.isSetUp ? parent.outermostChecked : this
  }

  get testName(): string | undefined {
    return this.options.name ?? this.options.parent?.testName
  }

  isWithin(other: Scope): boolean {
    return this === other || other.options.kind === 'library' || (this.options.parent?.isWithin(other) ?? false)
  }

  recordFindings(findings: Finding[]): void {
    for (const finding of findings) {
      if (this.findings.length < MAX_FINDING_COUNT) this.findings.push(finding)
      else if (this.findings.length === MAX_FINDING_COUNT) {
        const summary = `more findings follow, but one scope keeps only ${MAX_FINDING_COUNT}`
        const message = `${summary}. Fix these first.`
        this.findings.push({
          kind: 'other',
          message,
          summary,
          stack: [],
          related: [],
          severity: 'error',
          suppression: '',
        })
      }
    }
  }

  run<T>(body: () => T): T {
    return storage.run(this, body)
  }

  /** `failed` means that the scope ended with an exception, so its clean-up never ran. */
  end(failed: boolean): void {
    if (this.ended) return
    for (const participant of this.participants) participant.endScope(this, failed)
    this.ended = true
    const { parent } = this.options
    if (!parent) return
    parent.checkedCalls += this.checkedCalls
    parent.uncheckedCalls += this.uncheckedCalls
    parent.failures.push(...this.failures)
    parent.matcherFindings.push(...this.matcherFindings)
  }
}

const storage = new AsyncLocalStorage<Scope>()
