#include "plugin/stop_signals.h"

#include <fmt/core.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <fstream>
#include <span>

#include "engine/base/error.h"
#include "plugin/nbdkit_options.h"

namespace logdisk {
namespace {

constexpr std::array kStopSignals{SIGTERM, SIGINT, SIGQUIT, SIGHUP, SIGUSR1, SIGUSR2, SIGXCPU, SIGPWR};

// These are global for the handler of pthread_atfork(), which takes no argument.
bool hangup_is_ignored = false;
std::atomic<bool> fork_is_expected = false;

sigset_t set_of(std::span<const int> numbers) {
  sigset_t set;
  sigemptyset(&set);
  for (const int number : numbers) sigaddset(&set, number);
  return set;
}

void change_mask(int how, std::span<const int> numbers) {
  const sigset_t set = set_of(numbers);
  pthread_sigmask(how, &set, nullptr);
}

void set_action(int number, sighandler_t handler) {
  struct sigaction action {};
  action.sa_handler = handler;
  sigaction(number, &action, nullptr);
}

bool is_ignored(int number) {
  struct sigaction action {};
  return sigaction(number, nullptr, &action) == 0 && action.sa_handler == SIG_IGN;
}

// `logdisk serve` blocks SIGTERM and names its parent, in case that ends before the plugin is loaded.
void drop_signal_of_ended_parent() {
  const char* parent = secure_getenv("LOGDISK_PARENT");
  if (parent == nullptr) return;
  const sigset_t term = set_of(std::array{SIGTERM});
  const timespec no_wait{};
  siginfo_t pending{};
  if (std::to_string(getppid()) != parent && sigtimedwait(&term, &pending, &no_wait) == SIGTERM &&
      std::to_string(pending.si_pid) != parent) {
    kill(getpid(), SIGTERM);
  }
  pthread_sigmask(SIG_UNBLOCK, &term, nullptr);
}

}  // namespace

void outlive_parent() {
  // The parent may be what reads standard error. nbdkit ignores SIGPIPE too, but only after recovery.
  set_action(SIGPIPE, SIG_IGN);
  if (nbdkit_option("--exit-with-parent")) return;
  // Debian 12's nbdkit acts on --foreground as if it were --exit-with-parent.
  prctl(PR_SET_PDEATHSIG, 0, 0, 0, 0);
  drop_signal_of_ended_parent();
}

StopSignals::StopSignals() : parent_(getppid()), interruption_(eventfd(0, EFD_CLOEXEC)) {
  hangup_is_ignored = is_ignored(SIGHUP);
  // A write beyond `ulimit -f` then fails with an error that is logged.
  set_action(SIGXFSZ, SIG_IGN);
  sigset_t wanted = set_of(kStopSignals);
  // An ignored signal stays blocked and unread. But a shell ignores SIGINT and SIGQUIT for any command after `&`.
  for (const int number : {SIGHUP, SIGUSR1, SIGUSR2, SIGXCPU, SIGPWR}) {
    if (is_ignored(number)) sigdelset(&wanted, number);
  }
  signals_ = Descriptor(signalfd(-1, &wanted, SFD_CLOEXEC | SFD_NONBLOCK));
  if (!signals_ || !interruption_) throw system_error(errno, "cannot watch for signals");
  change_mask(SIG_BLOCK, kStopSignals);
}

void StopSignals::expect_fork() {
  fork_is_expected = true;
  const auto in_parent = [] {
    if (!fork_is_expected) return;
    if (hangup_is_ignored) set_action(SIGHUP, SIG_IGN);
    change_mask(SIG_UNBLOCK, kStopSignals);
  };
  pthread_atfork(nullptr, in_parent, nullptr);
}

void StopSignals::fork_is_over() { fork_is_expected = false; }

std::optional<StopSignals::Signal> StopSignals::wait() {
  for (;;) {
    std::array<pollfd, 2> polled{{{signals_.get(), POLLIN, 0}, {interruption_.get(), POLLIN, 0}}};
    poll(polled.data(), polled.size(), -1);
    if (signalfd_siginfo got{}; read(signals_.get(), &got, sizeof got) > 0) {
      const auto number = static_cast<int>(got.ssi_signo);
      return Signal{number, describe(number, got.ssi_code, static_cast<pid_t>(got.ssi_pid))};
    }
    if (eventfd_t count = 0; polled[1].revents != 0 && eventfd_read(interruption_.get(), &count) == 0)
      return std::nullopt;
  }
}

void StopSignals::interrupt() { eventfd_write(interruption_.get(), 1); }

void StopSignals::die_of(int number) {
  set_action(number, SIG_DFL);
  change_mask(SIG_UNBLOCK, std::array{number});
  raise(number);
  // The first process of a container is immune to its own signals.
  _exit(128 + number);
}

std::string StopSignals::describe(int number, int code, pid_t sender) const {
  const std::string name = fmt::format("SIG{}", sigabbrev_np(number));
  if (code == SI_KERNEL) return fmt::format("{} from the {}", name, number == SIGXCPU ? "kernel" : "terminal");
  if (sender == 0) return name + " from outside this container";
  const std::string sent = fmt::format("{} from process {}", name, sender);
  if (number == SIGTERM && sender == getppid() && nbdkit_option("--run"))
    return sent + ", since the command of --run has ended";
  if (number == SIGTERM && sender == parent_ && sender != getppid() && nbdkit_option("--exit-with-parent"))
    return sent + ", the parent, which has ended (--exit-with-parent)";
  std::string program;
  std::getline(std::ifstream(fmt::format("/proc/{}/comm", sender)), program);
  return program.empty() ? sent : fmt::format("{} ({})", sent, program);
}

}  // namespace logdisk
