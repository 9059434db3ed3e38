import type { ProbedConstant } from '../../build/shim/compile-time-probe.ts'
import { toNumberIfSafe } from '../../values/numbers.ts'

/** Returns `undefined` for a pointer constant, whose value is known only in a running library. */
export function getConstantValue(constant: ProbedConstant | undefined): number | bigint | string | boolean | undefined {
  if (!constant || constant.kind === 'pointer' || constant.kind === 'other') return undefined
  if (constant.kind === 'integer') return toNumberIfSafe(BigInt(constant.text))
  if (constant.kind === 'float') return Number(constant.text)
  return constant.kind === 'bool' ? constant.text === 'true' : constant.text
}
