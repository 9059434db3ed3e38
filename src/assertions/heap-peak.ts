import type { HeapPeak } from '../report/heap-peak.ts'
import { createCheckScope } from '../session/scopes/check.ts'
import type { Scope } from '../session/scopes/scope.ts'
import { HeapMeter } from './heap-meter.ts'
import { groupUsageByStack } from './heap-sites.ts'

/** Calls `run` with a new scope, and adds that scope's peak heap usage to the result. */
export async function measurePeak<T>(run: (scope: Scope) => Promise<T>): Promise<T & { peak: HeapPeak }> {
  const scope = createCheckScope()
  const meter = new HeapMeter(scope, () => true)
  const result = await run(scope).finally(() => meter.stop())
  const { peak } = meter.account
  return { ...result, peak: { bytes: peak.bytes, blocks: peak.blocks, sites: groupUsageByStack(peak) } }
}
