import type { Budget } from '../../src/entries/checks.ts'
import type { MemoryMatchers } from './matchers.ts'

export type { PluginOptions } from './options.ts'
export { memvet } from './plugin.ts'

declare module 'vitest' {
  interface TaskMeta {
    /** This test's budget, laid over the plugin's `limits`. */
    memvetLimits?: Budget
  }
}

declare global {
  // vitest's `Assertion` extends this in both 4 and 5, while its own type parameters differ between them.
  namespace Chai {
    interface Assertion extends MemoryMatchers {}
  }
}
