import { isMemoryChecker } from '../../checkers/descriptors.ts'
import type { AnyFunction } from '../../options.ts'
import { isTracing } from '../../session/host-state/trace.ts'
import type { Scope } from '../../session/scopes/scope.ts'
import { koffi } from '../../system/system-calls.ts'
import type { CType } from '../../values/c-type.ts'
import { getResultConversion } from '../bindings/result-conversion.ts'
import type { Target } from './function-caller.ts'
import type { LibraryMemory } from './library-memory.ts'

/** With `checker: 'none'`, koffi calls a function of numbers and booleans directly, bypassing the protocol. */

interface DirectScalar {
  koffiType: string
  isValid(value: unknown): boolean
}

function toDirectScalar(type: CType): DirectScalar | undefined {
  if (type.kind === 'bool') return { koffiType: 'bool', isValid: (value) => typeof value === 'boolean' }
  if (type.kind === 'float' && type.size === 8)
    return { koffiType: 'double', isValid: (value) => typeof value === 'number' }
  if (type.kind === 'float' && type.size === 4)
    return { koffiType: 'float', isValid: (value) => typeof value === 'number' && Math.abs(value) < 3e38 }
  if (type.kind !== 'integer' || type.size > 8) return undefined
  const limit = Math.min(2 ** (8 * type.size - (type.signed ? 1 : 0)), 2 ** 53)
  const minimum = type.signed ? -limit : 0
  return {
    koffiType: `${type.signed ? '' : 'u'}int${8 * type.size}`,
    isValid: (value) => Number.isInteger(value) && (value as number) >= minimum && (value as number) < limit,
  }
}

/** Every call that the fast path cannot handle falls back to `callViaProtocol`, which also creates the errors. */
export function addDirectCallPath(memory: LibraryMemory, target: Target, callViaProtocol: AnyFunction): AnyFunction {
  const { session } = memory
  const { type } = target
  if (isMemoryChecker(session.settings.checker) || session.built.inputs.implemented.length > 0) return callViaProtocol
  // A trace must record every call.
  if (isTracing()) return callViaProtocol
  // koffi supports only the platform's default calling convention.
  if (type.variadic || type.convention || session.built.flags.includes('-mabi=ms')) return callViaProtocol
  const parameters = type.parameters.map((parameter) => toDirectScalar(parameter.type))
  const result = type.result.kind === 'void' ? 'void' : toDirectScalar(type.result)?.koffiType
  if (!result || parameters.includes(undefined)) return callViaProtocol
  const conversion = getResultConversion(target)
  if (conversion !== 'value' && conversion !== 'count') return callViaProtocol
  const scalars = parameters as DirectScalar[]
  const isWide = type.result.kind === 'integer' && type.result.size === 8
  let bound: { scope: Scope; library: Scope; call: AnyFunction } | undefined

  const callDirectly = (...args: unknown[]): unknown => {
    if (args.length !== scalars.length) return callViaProtocol(...args)
    for (let index = 0; index < args.length; index++)
      if (!(scalars[index] as DirectScalar).isValid(args[index])) return callViaProtocol(...args)
    const scope = session.currentScope
    // The first call in a scope must update the scope's state, and a stored callback needs the protocol.
    if (bound?.scope !== scope || bound.library !== session.scope || memory.hasCallbacks)
      return callAndBind(scope, args)
    const errno = memory.getErrnoState(scope)
    koffi.errno(errno.value)
    const value = bound.call(...args)
    errno.value = koffi.errno()
    // koffi returns exactly 2^53 as a number, whereas every other path returns a bigint.
    return isWide && !Number.isSafeInteger(value) ? BigInt(value as number) : value
  }
  const callAndBind = (scope: Scope, args: unknown[]): unknown => {
    const value = callViaProtocol(...args)
    const createPrototype = (): ReturnType<typeof koffi.proto> =>
      koffi.proto(
        result,
        scalars.map(({ koffiType }) => koffiType),
      )
    const call =
      bound?.library === session.scope ? bound.call : koffi.decode(target.address(session.enter()), createPrototype())
    bound = { scope, library: session.scope, call }
    return value
  }
  return Object.defineProperty(callDirectly, 'name', { value: target.name })
}
