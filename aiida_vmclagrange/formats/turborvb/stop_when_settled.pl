# TurboRVB's optimiser has no test of convergence. This script follows its log, and asks it to stop after the
# current iteration in either of two cases:
#
# - devmax was at most $threshold in $needed of the last $window iterations;
# - the error of the energy is no number, or has grown to more than $blow_up times its first value.
#
# The parser decides afterwards whether the run has converged.

my ($log_name, $stop_name, $threshold, $window, $needed, $blow_up) = @ARGV;

my $job = getppid();
my ($position, $first_error, @quiet) = (0);

sub is_over {
    my ($line) = @_;
    if ($line =~ /devmax par Normal += +(\S+)/) {
        push(@quiet, $1 <= $threshold);
        shift(@quiet) if @quiet > $window;
        return grep($_, @quiet) >= $needed;
    }
    my ($error) = $line =~ /New Energy = +\S+ +(\S+)/ or return 0;
    $first_error //= $error;
    return $error !~ /^\d/ || $error > $blow_up * $first_error;
}

while (getppid() == $job) {
    if (open(my $log, '<', $log_name)) {
        seek($log, $position, 0);
        while (my $line = <$log>) {
            last if $line !~ /\n/;
            $position = tell($log);
            next if !is_over($line);
            open(my $stop, '>>', $stop_name) or die "$stop_name: $!\n";
            print $stop "0\n";
            exit;
        }
    }
    select(undef, undef, undef, 0.1);
}
