# TurboRVB's optimiser has no test of convergence. This follows its log and asks it to stop, after
# the current iteration, once devmax has settled or the run is lost. The parser gives the verdict.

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
