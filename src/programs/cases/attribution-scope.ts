import type { RawFinding, RawFrame } from '../../findings/raw-finding.ts'
import { isPreloadFrame } from '../helper-binaries.ts'
import type { CaseVerdict, MarkerPosition, TestFramework } from './markers.ts'

/** The owner of findings within one process: a test case, or everything outside the cases. */
export interface AttributionScope {
  findings: RawFinding[]
  /** Set if the scope repeated an earlier error that could not be identified: the candidates for that error. */
  uncertainRepeats?: RawFinding[]
}

export interface ObservedCase extends AttributionScope {
  name: string
  framework: TestFramework
  begin: MarkerPosition
  /** `end` and `verdict` are absent if the process terminated during the case. */
  end?: MarkerPosition
  verdict?: CaseVerdict
}

export function isCase(owner: AttributionScope): owner is ObservedCase {
  return 'framework' in owner
}

/** Catch2 and doctest generate function names that do not identify the case. */
function getCaseFunctionName({ name, framework }: ObservedCase): string | undefined {
  if (framework === 'catch2' || framework === 'doctest') return undefined
  if (framework === 'check') return `${name.slice(name.lastIndexOf('.') + 1)}_fn`
  if (framework === 'gtest') return `${name.replace('.', '_')}_Test`
  return name.includes('.') ? `TEST_${name.replace('.', '_')}_` : name
}

/** Finds the case whose test function appears in a stack. */
export class CaseFunctionIndex {
  readonly #casesByFunction = new Map<string | undefined, ObservedCase>()

  constructor(cases: ObservedCase[]) {
    for (const testCase of cases) this.#casesByFunction.set(getCaseFunctionName(testCase), testCase)
  }

  /** Returns the outermost matching frame, since one case may call another's function. */
  findCaseFrame(stack: RawFrame[]): { testCase: ObservedCase; index: number } | undefined {
    for (let index = stack.length - 1; index >= 0; index--) {
      const frame = stack[index] as RawFrame
      const name = isPreloadFrame(frame) ? '' : (frame.function ?? '')
      const [, key = ''] = /(\w+_Test)::/.exec(name) ?? /^([^.(]*)/.exec(name) ?? []
      const testCase = this.#casesByFunction.get(key)
      // A cmocka case may have any name, such as that of the function which it tests.
      const isDirect = testCase?.framework !== 'cmocka' || isPreloadFrame(stack[index + 1] ?? {})
      if (testCase && isDirect) return { testCase, index }
    }
    return undefined
  }
}
