import { readFileSync } from 'node:fs'
import { decodeInstructions } from '../../binary/instructions.ts'
import { isFile } from '../../build/file-stamps.ts'
import { resolveSourcePath } from '../../findings/source-paths.ts'
import type { Host } from '../../session/host.ts'
import type { InterceptedCall } from './intercepted-call.ts'
import type { PatchManager } from './patches.ts'
import type { LibraryObject } from './plan/library-object.ts'
import type { CallRoute } from './plan/planner.ts'
import { hasIdentifier, type LibrarySources, stripCommentsAndLiterals } from './plan/translation-units.ts'

/** The compiler emits calls of these functions to copy a large struct, in memvet's own trampolines too. */
const STRUCT_COPY_FUNCTIONS = /^mem(cpy|move|set)$/
const MAX_STATEMENT_LINE_COUNT = 10

/** Decides from the call site whether a mock should receive an intercepted call. */
export class CallSiteFilter {
  readonly #objects: LibraryObject[]
  readonly #patches: PatchManager
  readonly #sources: LibrarySources
  readonly #statementCache = new WeakMap<Host, Map<string, string | undefined>>()

  constructor(objects: LibraryObject[], patches: PatchManager, sources: LibrarySources) {
    this.#objects = objects
    this.#patches = patches
    this.#sources = sources
  }

  /**
   * Returns `undefined` if `call` is not a call of the mocked function. Otherwise returns the calling statement for a
   * substituted call, and an empty string for any other.
   */
  findCallStatement(host: Host, route: CallRoute, call: InterceptedCall): string | undefined {
    const { name } = call.mock.plan
    if (!route.shortcut && !STRUCT_COPY_FUNCTIONS.test(name)) return ''
    const cache = this.#statementCache.get(host) ?? new Map<string, string | undefined>()
    this.#statementCache.set(host, cache)
    const key = `${call.returnAddress} ${name}`
    if (!cache.has(key)) cache.set(key, this.#classifyCallSite(host, route, call))
    return cache.get(key)
  }

  #classifyCallSite(host: Host, { shortcut }: CallRoute, call: InterceptedCall): string | undefined {
    const { returnAddress } = call
    if (!shortcut) return this.#isTrampolineCall(host, returnAddress) ? undefined : ''
    const { name } = call.mock.plan
    const statement = readStatement(host, returnAddress) ?? ''
    const code = stripCommentsAndLiterals(statement)
    const hasFunction = hasIdentifier(code, name) || hasIdentifier(code, `__${name}_chk`)
    const hasShortcut = hasIdentifier(code, shortcut.symbol)
    if (hasFunction !== hasShortcut) return hasFunction ? statement : undefined
    // The statement names both functions, so its string literals must identify the call.
    const isLiteralInStatement = (value: unknown): boolean =>
      typeof value === 'string' && statement.includes(JSON.stringify(value))
    if (hasFunction)
      return call.restoreArguments(shortcut, statement).some(isLiteralInStatement) ? statement : undefined
    // A macro made the call, or its line is not known.
    const isInBuiltObject = this.#objects.some(
      (object) => object.isBuilt && object.findFunctionAt(this.#getCallOffset(host, object, returnAddress)),
    )
    return isInBuiltObject && !this.#sources.usesIdentifier(shortcut.symbol) ? statement : undefined
  }

  /** A trampoline calls the library through a pointer, so a direct call in one is not the library's. */
  #isTrampolineCall(host: Host, caller: bigint): boolean {
    const linked = this.#objects[0] as LibraryObject
    const callOffset = this.#getCallOffset(host, linked, caller)
    const symbol = linked.findFunctionAt(callOffset)
    if (!symbol?.name.startsWith('memvet_')) return false
    const instructions = decodeInstructions(linked.readCode(symbol.address, symbol.size))
    return instructions.some(({ kind, end }) => kind === 'call' && symbol.address + end === callOffset + 1)
  }

  /** The offset in `object` of the last byte of the call instruction. */
  #getCallOffset(host: Host, object: LibraryObject, caller: bigint): number {
    return Number(caller - this.#patches.getLoadAddress(host, object)) - 1
  }
}

function readStatement(host: Host, caller: bigint): string | undefined {
  const frame = host.monitor?.symbolizeAddress(caller - 1n)
  const file = frame?.file && resolveSourcePath(frame.file, frame)
  if (!file || !frame.line || !isFile(file)) return undefined
  const lines = readFileSync(file, 'utf8')
    .split('\n')
    .slice(frame.line - 1, frame.line - 1 + MAX_STATEMENT_LINE_COUNT)
  return lines.slice(0, lines.findIndex((line) => stripCommentsAndLiterals(line).includes(';')) + 1 || 1).join('\n')
}
