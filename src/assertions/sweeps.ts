/** The modules that are loaded lazily by the first sweep. */

export { FaultInjector } from '../session/fault-injector.ts'
export { evaluateAllocationSweep, evaluateIoSweep } from './sweep-verdicts.ts'
