import { shortenPath } from '../../findings/format-findings.ts'
import { REPORT_SIZE_EXCEEDED_REASON, ReportSizeLimit } from '../../findings/report-size-limit.ts'
import type { LogFilter, ReportBuilder } from '../../report/report-builder.ts'
import type { ProcessImage } from '../run-directory.ts'
import { type ProcessListenerFactory, RunLogReader } from '../run-log-reader.ts'
import { MonitorCommandOutput } from './monitor-output.ts'
import { type ImageContext, ProcessTimeline } from './timeline.ts'

/** Reads the log of every process of a test. `reportBuilder` receives a reason for each unchecked or truncated one. */
export function readTimelines(
  images: ProcessImage[],
  reportBuilder: ReportBuilder,
  filter: LogFilter,
): ProcessTimeline[] {
  const timelines: ProcessTimeline[] = []
  const sizeLimit = new ReportSizeLimit()
  let context: ImageContext | undefined
  const createListener: ProcessListenerFactory = (image, pid) => {
    if (context?.image !== image)
      context = {
        image,
        monitorOutput: new MonitorCommandOutput(image.textLog),
        describedErrors: new Map(),
        sizeLimit,
        filter,
        timelines: new Map(),
      }
    const timeline = new ProcessTimeline(pid, context)
    context.timelines.set(pid, timeline)
    return {
      onRecord: (record) => timeline.consumeRecord(record),
      onVerified(isComplete, crash) {
        timeline.crash ??= crash
        timeline.finishAttribution(isComplete)
        timelines.push(timeline)
        if (timeline.areAllErrorsAttributed || sizeLimit.isExceeded) return
        reportBuilder.addIncompleteReason(
          `${shortenPath(image.program)} (process ${pid}): Valgrind counted errors that its log does not show. Check that TMPDIR has room.`,
        )
      },
    }
  }
  new RunLogReader(reportBuilder, images, true, createListener).readAllLogs()
  if (sizeLimit.isExceeded) reportBuilder.addIncompleteReason(REPORT_SIZE_EXCEEDED_REASON)
  return timelines
}
